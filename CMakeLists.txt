# Builds for this machine, against its libraries. The folder `release` builds for every platform.
cmake_minimum_required(VERSION 3.18)
project(headrace CXX)

option(HEADRACE_TESTS "Build the native tests" OFF)
set(HEADRACE_NODE_HEADERS "" CACHE STRING "The folders of Node-API's headers, to build the addon")
set(HEADRACE_SANITIZE "" CACHE STRING "Value for -fsanitize, such as address,undefined")

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
# The zeromq package brings a second libzmq into the process, so the addon exports nothing.
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
add_compile_definitions(_FILE_OFFSET_BITS=64)
add_compile_options(-Wall -Wextra -Wshadow)
if(HEADRACE_SANITIZE)
  add_compile_options(-fsanitize=${HEADRACE_SANITIZE} -fno-sanitize-recover=all -g1 -O1)
  add_link_options(-fsanitize=${HEADRACE_SANITIZE})
endif()
if(HEADRACE_SANITIZE STREQUAL thread)
  # Its tests take seconds, and the optimiser half a minute.
  add_compile_options(-O0)
endif()

find_package(Threads REQUIRED)
find_program(FLATC flatc REQUIRED)
find_path(FLATBUFFERS_INCLUDE flatbuffers/flatbuffers.h REQUIRED)
find_path(CPPZMQ_INCLUDE zmq.hpp REQUIRED)
find_path(XXHASH_INCLUDE xxhash.h REQUIRED)
find_library(ZMQ_LIBRARY zmq REQUIRED)
find_library(SODIUM_LIBRARY sodium REQUIRED)
# Node 22 and better-sqlite3 bring their own SQLite. Ours is linked in and hidden, so that neither
# binds to the other's.
set(SQLITE_HINTS /opt/homebrew/opt/sqlite /usr/local/opt/sqlite)
find_path(SQLITE_INCLUDE sqlite3.h HINTS ${SQLITE_HINTS} PATH_SUFFIXES include REQUIRED)
find_library(SQLITE_LIBRARY libsqlite3.a HINTS ${SQLITE_HINTS} PATH_SUFFIXES lib REQUIRED)

# Generated here because the code must match the installed headers.
set(GENERATED ${CMAKE_BINARY_DIR}/generated)
set(SCHEMAS ${CMAKE_SOURCE_DIR}/native/wire/wire.fbs ${CMAKE_SOURCE_DIR}/native/wire/bridge.fbs
  ${CMAKE_SOURCE_DIR}/native/storage/format1/format1.fbs)
set(GENERATED_HEADERS ${GENERATED}/wire_generated.h ${GENERATED}/bridge_generated.h
  ${GENERATED}/format1_generated.h)
add_custom_command(
  OUTPUT ${GENERATED_HEADERS}
  COMMAND ${FLATC} --cpp --scoped-enums -o ${GENERATED} ${SCHEMAS}
  DEPENDS ${SCHEMAS})

file(GLOB BROKER_SOURCES CONFIGURE_DEPENDS native/*/*.cpp native/core/*/*.cpp native/storage/*/*.cpp)
list(FILTER BROKER_SOURCES EXCLUDE REGEX "/native/(addon|os|test)/[^/]+$")
if(WIN32)
  message(FATAL_ERROR "The addon for Windows is cross-compiled: run `npm run release` on Linux or in WSL.")
elseif(CMAKE_SYSTEM_NAME STREQUAL Linux)
  file(GLOB OS_SOURCES CONFIGURE_DEPENDS native/os/posix*.cpp native/os/linux*.cpp)
else()
  file(GLOB OS_SOURCES CONFIGURE_DEPENDS native/os/posix*.cpp native/os/macos*.cpp
    native/os/portable*.cpp)
endif()
add_library(broker STATIC ${BROKER_SOURCES} ${OS_SOURCES} ${GENERATED_HEADERS})
target_include_directories(broker PUBLIC native)
target_include_directories(broker SYSTEM PUBLIC ${GENERATED} ${FLATBUFFERS_INCLUDE} ${CPPZMQ_INCLUDE}
  ${SQLITE_INCLUDE} ${XXHASH_INCLUDE})
target_link_libraries(broker PUBLIC ${ZMQ_LIBRARY} ${SODIUM_LIBRARY} ${SQLITE_LIBRARY}
  Threads::Threads ${CMAKE_DL_LIBS})

function(add_addon name)
  add_library(${name} SHARED ${ARGN} native/addon/settings.cpp)
  set_target_properties(${name} PROPERTIES PREFIX "" SUFFIX ".node"
    LIBRARY_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR}/Release)
  target_include_directories(${name} SYSTEM PRIVATE ${HEADRACE_NODE_HEADERS})
  target_compile_definitions(${name} PRIVATE NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS
    NODE_ADDON_API_CPP_EXCEPTIONS_ALL NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)
  target_link_libraries(${name} PRIVATE broker)
  if(APPLE)
    # Node-API's functions come from the process that loads the addon.
    target_link_options(${name} PRIVATE -undefined dynamic_lookup)
  else()
    target_link_options(${name} PRIVATE -Wl,--exclude-libs,ALL)
  endif()
endfunction()

if(HEADRACE_NODE_HEADERS)
  add_addon(headrace native/addon/addon.cpp native/addon/rule_book.cpp)
  # For test/simulation. It is built only when asked for, and a package has no native/test.
  if(EXISTS ${CMAKE_SOURCE_DIR}/native/test)
    add_addon(simulated_broker EXCLUDE_FROM_ALL native/test/addon/simulated_broker.cpp)
    target_compile_options(simulated_broker PRIVATE -O0)
  endif()
endif()

if(HEADRACE_TESTS)
  enable_testing()
  add_subdirectory(native/test)
endif()
