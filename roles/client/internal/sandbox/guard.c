// Limits on memory and processor time that hold for one thread, while Go has
// switched them on. SQLite's own heap limit is process-wide: under it, one
// device's data could make the ledger's writes fail.

#include <stdint.h>
#include <time.h>

#include "guard.h"

// The driver's header is not on the include path. These declarations repeat
// the few parts of SQLite's stable C interface that are needed here.
enum { SQLITE_ERROR = 1, SQLITE_CANTOPEN = 14, CONFIG_MALLOC = 4, CONFIG_GETMALLOC = 5 };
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

static mem_methods heap;
static int installed;
static __thread struct {
	int on, verdict;
	int64_t bytes_left, cpu_deadline, next_look;
} guard;

static int64_t now(clockid_t clock) {
	struct timespec t;
	clock_gettime(clock, &t);
	return (int64_t)t.tv_sec * 1000000000 + t.tv_nsec;
}

int64_t guard_thread_time(void) { return now(CLOCK_THREAD_CPUTIME_ID); }
int guard_installed(void) { return installed; }

void guard_on(int64_t bytes, int64_t nanoseconds) {
	guard.on = 1;
	guard.verdict = GUARD_WITHIN;
	guard.bytes_left = bytes;
	guard.next_look = now(CLOCK_MONOTONIC) + nanoseconds;
	guard.cpu_deadline = guard_thread_time() + nanoseconds;
}

// Processor time cannot pass faster than real time, whose clock is far cheaper to read.
int guard_verdict(void) {
	if (!guard.on) return GUARD_WITHIN;
	if (guard.verdict == GUARD_WITHIN && now(CLOCK_MONOTONIC) >= guard.next_look) {
		int64_t left = guard.cpu_deadline - guard_thread_time();
		if (left <= 0) guard.verdict = GUARD_TIME;
		guard.next_look = now(CLOCK_MONOTONIC) + left;
	}
	return guard.verdict;
}

int guard_off(void) {
	int verdict = guard_verdict();
	guard.on = 0;
	return verdict;
}

// Failing allocations after the deadline stops work that the progress handler never sees.
static int refuses(int64_t growth) {
	if (guard.verdict == GUARD_WITHIN && growth > guard.bytes_left) guard.verdict = GUARD_MEMORY;
	return guard_verdict() != GUARD_WITHIN;
}

static void *guarded_malloc(int size) {
	if (!guard.on) return heap.xMalloc(size);
	void *p = refuses(size) ? 0 : heap.xMalloc(size);
	if (p) guard.bytes_left -= heap.xSize(p);
	return p;
}

static void *guarded_realloc(void *old, int size) {
	if (!guard.on) return heap.xRealloc(old, size);
	int before = heap.xSize(old);
	void *p = refuses(size - before) ? 0 : heap.xRealloc(old, size);
	if (p) guard.bytes_left -= heap.xSize(p) - before;
	return p;
}

static void guarded_free(void *p) {
	if (guard.on && p) guard.bytes_left += heap.xSize(p);
	heap.xFree(p);
}

static int on_progress(void *unused) { return guard_verdict(); }

// SQLite calls this for every new connection. One opened under the guard is a sandbox.
static int on_open(void *db, char **error, const void *api) {
	if (!guard.on) return 0;
	sqlite3_progress_handler(db, 16, on_progress, 0);
	return sqlite3_drop_modules(db, 0);
}

// A sandbox has no files, and no clock: the time at which a device's turn comes
// would tell its SQL how long the devices before it took.
static int no_file(void *v, const char *name, void *file, int flags, int *out) {
	*(void **)file = 0;
	return SQLITE_CANTOPEN;
}
static int no_clock(void *v, int64_t *out) { return SQLITE_ERROR; }

// The allocator can be replaced only before SQLite's first use, so this runs before main.
__attribute__((constructor)) static void install(void) {
	static vfs sealed;
	if (sqlite3_config(CONFIG_GETMALLOC, &heap)) return;
	mem_methods guarded = heap;
	guarded.xMalloc = guarded_malloc;
	guarded.xRealloc = guarded_realloc;
	guarded.xFree = guarded_free;
	if (sqlite3_config(CONFIG_MALLOC, &guarded) || sqlite3_auto_extension((void (*)(void))on_open)) return;

	vfs *system = sqlite3_vfs_find(0);
	if (!system || system->iVersion < 3) return;
	sealed = *system;
	sealed.iVersion = 3;
	sealed.zName = GUARD_VFS;
	sealed.xOpen = no_file;
	sealed.xCurrentTimeInt64 = no_clock;
	installed = sqlite3_vfs_register(&sealed, 0) == 0;
}
