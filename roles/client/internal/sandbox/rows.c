// Copies rows out of one statement and into another, many to a call from Go.
// rows.go draws their layout.

#include <string.h>

#include "rows.h"
#include "sqlite.h"

// pack returns the end of what it wrote, or NULL if the value does not fit before end.
static uint8_t *pack(void *value, uint8_t *at, uint8_t *end) {
	if (end - at < 9) return 0;
	int type = *at++ = sqlite3_value_type(value);
	if (type == SQLITE_NULL) return at;
	if (type == SQLITE_INTEGER) {
		int64_t number = sqlite3_value_int64(value);
		return (uint8_t *)memcpy(at, &number, 8) + 8;
	}
	if (type == SQLITE_FLOAT) {
		double number = sqlite3_value_double(value);
		return (uint8_t *)memcpy(at, &number, 8) + 8;
	}
	const void *bytes = type == SQLITE_TEXT ? sqlite3_value_text(value) : sqlite3_value_blob(value);
	int32_t length = sqlite3_value_bytes(value);
	if (length > end - at - 4) return 0;
	memcpy(at, &length, 4);
	if (length) memcpy(at + 4, bytes, length);
	return at + 4 + length;
}

// rows_pack writes rows, each after its length, until the statement ends or room
// is short. A row over row_limit is cut to its first value, and its length negated.
int rows_pack(void *statement, uint8_t *out, int room, int row_limit, int *used) {
	int columns = sqlite3_column_count(statement), code = SQLITE_ROW;
	*used = 0;
	while (room - *used >= 4 + row_limit && (code = sqlite3_step(statement)) == SQLITE_ROW) {
		uint8_t *row = out + *used + 4, *end = row + row_limit;
		uint8_t *first = pack(sqlite3_column_value(statement, 0), row, end), *at = first;
		if (!first) continue;
		for (int i = 1; i < columns && at; i++) at = pack(sqlite3_column_value(statement, i), at, end);
		int32_t length = at ? at - row : row - first;
		memcpy(row - 4, &length, 4);
		*used = (at ? at : first) - out;
	}
	return code;
}

// bind moves *at past one value. SQLite keeps the pointer until the bindings are cleared.
static int bind(void *statement, int parameter, const uint8_t **at, int *longest) {
	int type = *(*at)++;
	const uint8_t *value = *at;
	if (type == SQLITE_NULL) return sqlite3_bind_null(statement, parameter);
	if (type == SQLITE_INTEGER) {
		int64_t number;
		memcpy(&number, value, 8);
		*at += 8;
		return sqlite3_bind_int64(statement, parameter, number);
	}
	if (type == SQLITE_FLOAT) {
		double number;
		memcpy(&number, value, 8);
		*at += 8;
		return sqlite3_bind_double(statement, parameter, number);
	}
	int32_t length;
	memcpy(&length, value, 4);
	*at += 4 + length;
	if (length > *longest) *longest = length;
	if (type == SQLITE_TEXT) return sqlite3_bind_text(statement, parameter, (const char *)value + 4, length, 0);
	return sqlite3_bind_blob(statement, parameter, value + 4, length, 0);
}

// rows_insert runs the statement once for each row.
int rows_insert(void *statement, const uint8_t *packed, int count, int *longest) {
	int columns = sqlite3_bind_parameter_count(statement), code = SQLITE_OK;
	for (int row = 0; row < count && !code; row++) {
		for (int i = 1; i <= columns && !code; i++) code = bind(statement, i, &packed, longest);
		if (code) break;
		sqlite3_step(statement);
		code = sqlite3_reset(statement);
	}
	sqlite3_clear_bindings(statement);
	return code;
}
