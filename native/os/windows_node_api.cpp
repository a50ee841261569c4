// Binds Node-API's functions to the program that loads the addon. An import table would have to
// name that program, and so would fail in a renamed Node, in Electron, in Bun and in Deno.
#include "os/win32.h"

// The compiler calls an imported function through a pointer of this name.
#define HEADRACE_IMPORT(name)      \
  extern "C" FARPROC __imp_##name; \
  FARPROC __imp_##name = GetProcAddress(GetModuleHandleW(nullptr), #name);

// The build makes this list from node-api-headers.
#include "node_api_imports.inc"
