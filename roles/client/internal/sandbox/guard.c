// Limits on steps, memory and processor time that hold for one thread, while Go
// has switched them on. SQLite's own heap limit is process-wide: under it, one
// device's data could make the ledger's writes fail.

#include <stdint.h>
#include <time.h>

#include "guard.h"
#include "sqlite.h"

enum {
	STEPS_PER_LOOK = 16,
	// Smaller allocations are not charged. Whether SQLite makes one can depend on
	// what the connection did before, and so on another device.
	LEAST_CHARGED_BYTES = 2048,
	BYTES_PER_STEP = 512, // of an allocation
	PAIRS_PER_STEP = 8,   // of bytes that a metered function may compare
	CALL_STEPS = 8,       // to call one
	ARGUMENT_STEPS = 3,   // for each argument of a date function, concat or printf
	PARSED_PER_STEP = 32, // and for its bytes
	ZONE_STEPS = 20,      // for 'localtime' or 'utc'
	FORMAT_STEPS = 2,     // for each byte of a format
};

static mem_methods heap;
static int installed;
static __thread struct {
	int on, verdict, laps_left;
	int64_t bytes_left, steps_left, price;
	int64_t lap, cpu_deadline, next_look; // nanoseconds
} guard;

static int64_t now(clockid_t clock) {
	struct timespec t;
	clock_gettime(clock, &t);
	return (int64_t)t.tv_sec * 1000000000 + t.tv_nsec;
}

int64_t guard_thread_time(void) { return now(CLOCK_THREAD_CPUTIME_ID); }
int guard_installed(void) { return installed; }

int64_t guard_steps_left(void) { return guard.steps_left; }

// Time runs in laps, and what one overruns is not taken from the next. The first of several
// is in real time: most runs end within it, and never pay for reading the thread's clock.
void guard_on(int64_t bytes, int64_t steps, int laps, int64_t nanoseconds) {
	guard.on = 1;
	guard.verdict = GUARD_WITHIN;
	guard.bytes_left = bytes;
	guard.steps_left = steps;
	guard.price = 1;
	guard.laps_left = laps;
	guard.lap = nanoseconds;
	guard.cpu_deadline = laps > 1 ? 0 : guard_thread_time() + nanoseconds;
	guard.next_look = now(CLOCK_MONOTONIC) + nanoseconds;
}

// Processor time cannot pass faster than real time, whose clock is far cheaper to read.
static int out_of_time(void) {
	if (now(CLOCK_MONOTONIC) < guard.next_look) return 0;
	int64_t used = guard_thread_time();
	if (used >= guard.cpu_deadline) {
		guard.laps_left--;
		guard.cpu_deadline = used + guard.lap;
	}
	guard.next_look = now(CLOCK_MONOTONIC) + guard.cpu_deadline - used;
	return guard.laps_left == 0;
}

// guard_charge returns the verdict, which stays once a limit is passed.
int guard_charge(int64_t steps) {
	if (!guard.on) return GUARD_WITHIN;
	if (guard.verdict != GUARD_WITHIN) return guard.verdict;
	guard.steps_left -= steps;
	if (guard.steps_left < 0) guard.verdict = GUARD_STEPS;
	else if (out_of_time()) guard.verdict = GUARD_TIME;
	return guard.verdict;
}

// guard_begin precedes a run in which each of SQLite's steps costs price. SQLite
// reports progress only where it jumps, so one pass through the program is paid first.
int guard_begin(void *statement, int64_t instructions, int64_t price) {
	// The reports are spaced by this counter, which holds the last device's steps.
	sqlite3_stmt_status(statement, STMTSTATUS_VM_STEP, 1);
	guard.price = price;
	return guard_charge(instructions * price);
}

int guard_off(void) {
	guard.on = 0;
	return guard.verdict;
}

// Failing allocations past a limit stops work that the progress handler never sees.
static int refuses(int64_t growth, int64_t size) {
	if (guard.verdict == GUARD_WITHIN && growth > guard.bytes_left) guard.verdict = GUARD_MEMORY;
	return guard_charge(size < LEAST_CHARGED_BYTES ? 0 : size / BYTES_PER_STEP) != GUARD_WITHIN;
}

static void *guarded_malloc(int size) {
	if (!guard.on) return heap.xMalloc(size);
	void *p = refuses(size, size) ? 0 : heap.xMalloc(size);
	if (p) guard.bytes_left -= heap.xSize(p);
	return p;
}

static void *guarded_realloc(void *old, int size) {
	if (!guard.on) return heap.xRealloc(old, size);
	int before = heap.xSize(old);
	void *p = refuses(size - before, size) ? 0 : heap.xRealloc(old, size);
	if (p) guard.bytes_left -= heap.xSize(p) - before;
	return p;
}

static void guarded_free(void *p) {
	if (guard.on && p) guard.bytes_left += heap.xSize(p);
	heap.xFree(p);
}

static int on_progress(void *unused) { return guard_charge(STEPS_PER_LOOK * guard.price); }

static int64_t price_of(int tariff, int count, void **arguments) {
	if (tariff == GUARD_BY_PAIRS) return (int64_t)sqlite3_value_bytes(arguments[0]) * sqlite3_value_bytes(arguments[1]) / PAIRS_PER_STEP;
	int64_t steps = count * ARGUMENT_STEPS;
	for (int i = 0; i < count; i++) {
		int type = sqlite3_value_type(arguments[i]);
		if (type != SQLITE_TEXT && type != SQLITE_BLOB) continue;
		const char *text = sqlite3_value_text(arguments[i]);
		int bytes = sqlite3_value_bytes(arguments[i]);
		steps += tariff == GUARD_BY_FORMAT && i == 0 ? bytes * FORMAT_STEPS : bytes / PARSED_PER_STEP;
		if (text && (!sqlite3_stricmp(text, "localtime") || !sqlite3_stricmp(text, "utc"))) steps += ZONE_STEPS;
	}
	return steps;
}

// metered stands in for a built-in function that can take far longer than a step.
// It charges for that, and then runs a statement that calls the original.
static void metered(int tariff, void *context, int count, void **arguments) {
	void *original = sqlite3_user_data(context);
	int code = SQLITE_OK;
	for (int i = 0; i < count && !code; i++) code = sqlite3_bind_value(original, i + 1, arguments[i]);
	if (!code && guard_charge(CALL_STEPS + price_of(tariff, count, arguments))) code = SQLITE_INTERRUPT;
	sqlite3_stmt_status(original, STMTSTATUS_VM_STEP, 1);
	if (!code) code = sqlite3_step(original);
	if (code == SQLITE_ROW) sqlite3_result_value(context, sqlite3_column_value(original, 0));
	else if (code == SQLITE_ERROR) sqlite3_result_error(context, sqlite3_errmsg(sqlite3_db_handle(original)), -1);
	else sqlite3_result_error_code(context, code);
	sqlite3_reset(original);
	sqlite3_clear_bindings(original);
}

static void by_pairs(void *context, int count, void **arguments) { metered(GUARD_BY_PAIRS, context, count, arguments); }
static void by_arguments(void *context, int count, void **arguments) { metered(GUARD_BY_ARGUMENTS, context, count, arguments); }
static void by_format(void *context, int count, void **arguments) { metered(GUARD_BY_FORMAT, context, count, arguments); }

int guard_meter(void *db, const char *name, void *original, int tariff) {
	void (*function)(void *, int, void **) = tariff == GUARD_BY_PAIRS ? by_pairs : tariff == GUARD_BY_FORMAT ? by_format : by_arguments;
	return sqlite3_create_function(db, name, sqlite3_bind_parameter_count(original), UTF8_DETERMINISTIC, original, function, 0, 0);
}

// SQLite calls this for every new connection. One opened under the guard is a sandbox.
static int on_open(void *db, char **error, const void *api) {
	if (!guard.on) return 0;
	sqlite3_progress_handler(db, STEPS_PER_LOOK, on_progress, 0);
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
