#include <stdint.h>

#define GUARD_VFS "privapprox-sandbox"

enum { GUARD_WITHIN, GUARD_STEPS, GUARD_TIME, GUARD_MEMORY };
enum { GUARD_BY_PAIRS, GUARD_BY_ARGUMENTS, GUARD_BY_FORMAT };

int guard_installed(void);
int64_t guard_thread_time(void);
void guard_on(int64_t bytes, int64_t steps, int laps, int64_t nanoseconds);
int guard_charge(int64_t steps);
int guard_begin(void *statement, int64_t instructions, int64_t price);
int64_t guard_steps_left(void);
int guard_off(void);
int guard_meter(void *db, const char *name, void *original, int tariff);
