// This entry has only the reader, with no native part and no generated code. It comes without types.
declare module "msgpackr/unpack-no-eval" {
  export { type Options, Unpackr } from "msgpackr";
}
