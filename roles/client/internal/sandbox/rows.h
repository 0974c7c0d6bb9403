#include <stdint.h>

int rows_pack(void *statement, uint8_t *out, int room, int row_limit, int *used);
int rows_insert(void *statement, const uint8_t *packed, int count, int *longest);
