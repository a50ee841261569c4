import { HeadraceError } from "../api/errors";
import { quote } from "../util/names";

/** Explains why the addon could not open a data directory; undefined for any other error. */
export function storageFailure(cause: unknown, dataDir: string): HeadraceError | undefined {
  const { storage, message } = cause as { storage?: string; message: string };
  const folder = `The data directory ${quote(dataDir)}`;
  switch (storage) {
    case "inUse":
      return new HeadraceError(
        "STORAGE_IN_USE",
        `${folder} is in use: ${message}. Stop that one, or use another folder.`,
      );
    case "damaged":
      return new HeadraceError(
        "STORAGE_DAMAGED",
        `${folder} is damaged: ${message}. No file was changed. Restore a backup, or copy what can be read with \`headrace salvage\`.`,
      );
    case "newerFormat":
      return new HeadraceError(
        "STORAGE_DAMAGED",
        `${folder} was written by a newer Headrace: ${message}. No file was changed. Upgrade this one.`,
      );
    case "full":
      return new HeadraceError(
        "BROKER_FULL",
        `${folder} is on a disk that is full: ${message}. Free space on it.`,
      );
    case "unusable":
      return new HeadraceError(
        "INVALID_OPTION",
        `${folder} cannot be used: ${message}. It must be a writable folder that is empty or Headrace's own.`,
      );
    default:
      return undefined;
  }
}
