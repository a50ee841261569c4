#pragma once

#include <cstddef>
#include <functional>

#include "storage/database.h"

namespace headrace::format1 {

// Copies all that a database in format 1 holds to the tables of format 2, and then moves its marker
// on. Until that one write it is whole in format 1, whatever happens. Throws StorageError.
void convert(DatabaseFile& file, const DatabaseOptions& options,
             const std::function<void(std::size_t bytes)>& on_read);

}  // namespace headrace::format1
