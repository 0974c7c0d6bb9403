#include <stdint.h>

#define GUARD_VFS "privapprox-sandbox"

enum { GUARD_WITHIN, GUARD_TIME, GUARD_MEMORY };

int guard_installed(void);
int64_t guard_thread_time(void);
void guard_on(int64_t bytes, int64_t nanoseconds);
int guard_verdict(void);
int guard_off(void);
