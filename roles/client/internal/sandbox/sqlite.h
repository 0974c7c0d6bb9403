// The driver's header is not on the include path. These declarations repeat
// the few parts of SQLite's stable C interface that are needed here.

#include <stdint.h>

enum { SQLITE_OK = 0, SQLITE_ERROR = 1, SQLITE_INTERRUPT = 9, SQLITE_CANTOPEN = 14, SQLITE_TOOBIG = 18 };
enum { SQLITE_ROW = 100, SQLITE_DONE = 101 };
enum { SQLITE_INTEGER = 1, SQLITE_FLOAT, SQLITE_TEXT, SQLITE_BLOB, SQLITE_NULL };
enum { CONFIG_MALLOC = 4, CONFIG_GETMALLOC = 5, STMTSTATUS_VM_STEP = 4, UTF8_DETERMINISTIC = 0x801 };

typedef struct {
	void *(*xMalloc)(int);
	void (*xFree)(void *);
	void *(*xRealloc)(void *, int);
	int (*xSize)(void *);
	void *rest[4];
} mem_methods;
typedef struct {
	int iVersion, szOsFile, mxPathname;
	void *pNext;
	const char *zName;
	void *pAppData;
	int (*xOpen)(void *, const char *, void *, int, int *);
	void *between[11];
	int (*xCurrentTimeInt64)(void *, int64_t *);
	void *rest[3];
} vfs;

int sqlite3_config(int, ...);
int sqlite3_auto_extension(void (*)(void));
int sqlite3_drop_modules(void *, const char **);
void sqlite3_progress_handler(void *, int, int (*)(void *), void *);
vfs *sqlite3_vfs_find(const char *);
int sqlite3_vfs_register(vfs *, int);

void *sqlite3_db_handle(void *);
void sqlite3_interrupt(void *);
const char *sqlite3_errmsg(void *);
int sqlite3_stricmp(const char *, const char *);
int sqlite3_step(void *);
int sqlite3_reset(void *);
int sqlite3_stmt_status(void *, int, int);

int sqlite3_bind_parameter_count(void *);
int sqlite3_bind_int64(void *, int, int64_t);
int sqlite3_bind_double(void *, int, double);
int sqlite3_bind_text(void *, int, const char *, int, void (*)(void *));
int sqlite3_bind_blob(void *, int, const void *, int, void (*)(void *));
int sqlite3_bind_null(void *, int);
int sqlite3_bind_value(void *, int, const void *);
int sqlite3_clear_bindings(void *);

int sqlite3_column_count(void *);
void *sqlite3_column_value(void *, int);
int sqlite3_value_type(void *);
int sqlite3_value_bytes(void *);
int64_t sqlite3_value_int64(void *);
double sqlite3_value_double(void *);
const void *sqlite3_value_text(void *);
const void *sqlite3_value_blob(void *);

int sqlite3_create_function(void *, const char *, int, int, void *, void (*)(void *, int, void **), void *, void *);
void *sqlite3_user_data(void *);
void sqlite3_result_value(void *, void *);
void sqlite3_result_error(void *, const char *, int);
void sqlite3_result_error_code(void *, int);
