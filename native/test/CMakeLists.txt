option(HEADRACE_FUZZ "Build the libFuzzer targets; needs clang" OFF)

find_package(GTest REQUIRED)

function(add_native_test name)
  add_executable(${name} ${ARGN})
  target_link_libraries(${name} PRIVATE broker GTest::gtest_main)
  add_test(NAME ${name} COMMAND ${name})
endfunction()

file(GLOB CORE_TESTS CONFIGURE_DEPENDS *_test.cpp ../os/test/*_test.cpp)
list(FILTER CORE_TESTS EXCLUDE REGEX "/threads_test.cpp$")
add_native_test(core_tests ${CORE_TESTS})
add_native_test(thread_tests threads_test.cpp)
# Optimising GoogleTest's macros takes longer than running them.
target_compile_options(core_tests PRIVATE -O0)
target_compile_options(thread_tests PRIVATE -O0)

if(NOT APPLE)
  # import_patch_test.cpp needs imports that are read-only.
  target_link_options(core_tests PRIVATE -Wl,-z,relro,-z,now)
endif()

if(HEADRACE_FUZZ)
  # Only the broker's own branches guide the fuzzer.
  target_compile_options(broker PRIVATE -fsanitize=fuzzer-no-link)
  add_executable(fuzz_broker fuzz_broker.cpp)
  target_link_libraries(fuzz_broker PRIVATE broker)
  target_link_options(fuzz_broker PRIVATE -fsanitize=fuzzer)
  add_executable(fuzz_zmtp net/fuzz_zmtp.cpp)
  target_link_libraries(fuzz_zmtp PRIVATE broker)
  target_link_options(fuzz_zmtp PRIVATE -fsanitize=fuzzer)
endif()
