/* Reads a kernel's arguments in order, and checks each array's type and shape.
 *
 * A shape is a string with a letter for each axis, as in einsum. The first array that uses a letter sets its
 * length, and later ones must agree. After an error every further read does nothing, so a kernel reads all
 * of its arguments and then checks `call.failed` once.
 */
#pragma once

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdbool.h>
#include <stdint.h>

#define MAX_ARRAYS 24

typedef enum { FLOAT32, FLOAT64, UINT32, INT32, INT64, BOOL, OBJECT } ElementType;

typedef struct {
    PyObject *const *next;
    Py_ssize_t remaining;
    bool failed;
    int array_count;
    Py_buffer arrays[MAX_ARRAYS];
    /* By letter; -1 until an array sets it. */
    Py_ssize_t lengths[26];
    void *scratch;
} Call;

void begin_call(Call *call, PyObject *const *arguments, Py_ssize_t count);
/* Releases the arrays and the scratch memory. Returns `result`, or NULL if the call has failed. */
PyObject *end_call(Call *call, long result);

const void *read_input(Call *call, const char *name, ElementType type, const char *axes);
void *read_output(Call *call, const char *name, ElementType type, const char *axes);
int64_t read_integer(Call *call);
PyObject *read_object(Call *call, PyTypeObject *type);
/* Zeroed memory that lasts until `end_call`. A call may ask once. */
void *scratch(Call *call, size_t bytes);

/* These fail the call with a ValueError, unless it has failed already. An index must be from `low` up to but
 * not including `high`. */
void fail(Call *call, const char *message);
static inline void require(Call *call, bool condition, const char *message) {
    if (!condition) fail(call, message);
}
static inline void require_index(Call *call, int64_t index, int64_t low, int64_t high) {
    require(call, low <= index && index < high, "an index is out of range");
}
void require_indices(Call *call, const int64_t *indices, Py_ssize_t count, int64_t low, int64_t high);

static inline Py_ssize_t length(const Call *call, char axis) { return call->lengths[axis - 'a']; }

#define KERNEL(name) PyObject *name(PyObject *Py_UNUSED(module), PyObject *const *arguments, Py_ssize_t count)
