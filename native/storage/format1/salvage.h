#pragma once

#include <string>

#include "storage/damaged_database.h"
#include "storage/importer.h"
#include "storage/salvage.h"

namespace headrace::format1 {

// Copies the rows that can be read. `spool` is the path of a scratch file.
void salvageRows(DamagedDatabase& database, const std::string& spool, Importer& importer,
                 SalvageReport& report);

}  // namespace headrace::format1
