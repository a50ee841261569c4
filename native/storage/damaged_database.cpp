#include "storage/damaged_database.h"

#include <algorithm>

#include "core/memory/entries.h"

namespace headrace {
namespace {

constexpr StoredId kEndOfIds = StoredId{1} << 62U;

// The first id after `bad` from which the statement reads again. Ids can be far apart, so the steps
// grow; but slowly, so as not to pass over good rows between two bad places.
StoredId nextReadableId(sqlite::Statement& rows, StoredId bad) {
  const auto is_readable = [&](StoredId id) {
    return withoutDamage([&] { rows.bind(id).step(); });
  };
  const StoredId start = bad;
  StoredId good = bad + 1;
  while (good < kEndOfIds && !is_readable(good)) {
    bad = good;
    good += 1 + (good - start) / 64;
  }
  while (good - bad > 1) {
    const StoredId middle = bad + (good - bad) / 2;
    (is_readable(middle) ? good : bad) = middle;
  }
  return good;
}

}  // namespace

sqlite::Connection& DamagedDatabase::connection() {
  if (connection_) return *connection_;
  sqlite::Connection opened(path_, layer_.name(), sqlite::Access::Write);
  // The first lets SQLite read a file that is cut short.
  opened.execute("PRAGMA writable_schema = ON; PRAGMA cell_size_check = ON");
  return connection_.emplace(std::move(opened));
}

void DamagedDatabase::scan(const char* sql,
                           const std::function<bool(sqlite::Statement& row)>& visit) {
  withoutDamage([&] {
    sqlite::Statement rows(connection(), sql);
    StoredId from = 0;
    const auto read_on = [&] {
      for (rows.bind(from); rows.step();) {
        if (visit(rows)) from = std::max(from, rows.number(0) + 1);
      }
    };
    while (from < kEndOfIds && !withoutDamage(read_on)) from = nextReadableId(rows, from);
  });
}

}  // namespace headrace
