#include "trace/trace-migration_consnap.h"
