#include "core/values/names.h"

#include <gtest/gtest.h>

namespace headrace::test {

TEST(Names, AreShortUtf8WithNoControlCharacterOrStar) {
  for (const char* name : {"a", "a b!c", "\xC3\xA9", "\xE2\x82\xAC", "\xF4\x8F\xBF\xBF"}) {
    EXPECT_TRUE(isName(name)) << name;
  }
  for (const char* name : {"", "a*", "a\n", "\x7F", "\xC2\x85", "\x80", "\xC3", "\xC0\xAF",
                           "\xE0\x80\xAF", "\xED\xA0\x80", "\xF4\x90\x80\x80", "\xE2\x28\xAC"}) {
    EXPECT_FALSE(isName(name)) << name;
  }
  EXPECT_TRUE(isName(std::string(255, 'a')));
  EXPECT_FALSE(isName(std::string(256, 'a')));
}

TEST(Names, APatternMayEndInOneStar) {
  for (const char* pattern : {"*", "a*", "a"}) EXPECT_TRUE(isPattern(pattern)) << pattern;
  for (const char* pattern : {"", "**", "*a"}) EXPECT_FALSE(isPattern(pattern)) << pattern;
  EXPECT_TRUE(matches("a.*", "a.b*"));
  EXPECT_FALSE(matches("a.*", "a*"));
  EXPECT_FALSE(matches("a", "ab"));
}

TEST(Names, OnlyAFullClientIdBeforeTheFirstBangNamesAnOwner) {
  const std::string id(kClientIdChars, 'f');
  EXPECT_EQ(ownerOf("p." + id + "!x"), id);
  for (const std::string& name :
       {id + "!x", "p." + id, "p!." + id + "!", "p.g" + id.substr(1) + "!"}) {
    EXPECT_EQ(ownerOf(name), "") << name;
  }
}

}  // namespace headrace::test
