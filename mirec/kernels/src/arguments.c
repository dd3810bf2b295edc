#include "arguments.h"

#include <stdlib.h>
#include <string.h>

static const struct {
    const char *name;
    /* The buffer protocol's format characters that can stand for the type. */
    const char *formats;
    Py_ssize_t bytes;
} ELEMENT_TYPES[] = {
    [FLOAT32] = {"float32", "f", 4},
    [FLOAT64] = {"float64", "d", 8},
    [UINT32] = {"uint32", "I", 4},
    [INT32] = {"int32", "i", 4},
    [INT64] = {"int64", "lq", 8},
    [BOOL] = {"bool", "?", 1},
    [OBJECT] = {"object", "O", sizeof(PyObject *)},
};

void begin_call(Call *call, PyObject *const *arguments, Py_ssize_t count) {
    call->next = arguments;
    call->remaining = count;
    call->failed = false;
    call->array_count = 0;
    call->scratch = NULL;
    memset(call->lengths, -1, sizeof call->lengths);
}

PyObject *end_call(Call *call, long result) {
    require(call, call->remaining == 0, "too many arguments");
    for (int index = 0; index < call->array_count; index++) PyBuffer_Release(&call->arrays[index]);
    free(call->scratch);
    return call->failed ? NULL : PyLong_FromLong(result);
}

void fail(Call *call, const char *message) {
    if (!call->failed) {
        PyErr_SetString(PyExc_ValueError, message);
        call->failed = true;
    }
}

void require_indices(Call *call, const int64_t *indices, Py_ssize_t count, int64_t low, int64_t high) {
    for (Py_ssize_t index = 0; index < count && !call->failed; index++) {
        require_index(call, indices[index], low, high);
    }
}

void *scratch(Call *call, size_t bytes) {
    if (!call->failed && !(call->scratch = calloc(bytes + 1, 1))) {
        PyErr_NoMemory();
        call->failed = true;
    }
    return call->scratch;
}

static PyObject *next_argument(Call *call) {
    require(call, call->remaining > 0, "too few arguments");
    if (call->failed) return NULL;
    call->remaining--;
    return *call->next++;
}

int64_t read_integer(Call *call) {
    PyObject *argument = next_argument(call);
    if (!argument) return 0;
    int64_t value = PyLong_AsLongLong(argument);
    call->failed = value == -1 && PyErr_Occurred();
    return value;
}

PyObject *read_object(Call *call, PyTypeObject *type) {
    PyObject *argument = next_argument(call);
    require(call, argument && Py_IS_TYPE(argument, type), "an argument has the wrong type");
    return argument;
}

static void *read_array(Call *call, const char *name, ElementType type, const char *axes, int flags) {
    require(call, call->array_count < MAX_ARRAYS, "too many arrays");
    PyObject *argument = next_argument(call);
    Py_buffer *array = &call->arrays[call->array_count];
    if (!argument || PyObject_GetBuffer(argument, array, flags | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0) {
        call->failed = true;
        return NULL;
    }
    call->array_count++;
    bool fits = array->itemsize == ELEMENT_TYPES[type].bytes &&
                strchr(ELEMENT_TYPES[type].formats, array->format[0]) && array->ndim == (int)strlen(axes);
    for (int axis = 0; fits && axis < array->ndim; axis++) {
        Py_ssize_t *known = &call->lengths[axes[axis] - 'a'];
        if (*known < 0) *known = array->shape[axis];
        fits = *known == array->shape[axis];
    }
    if (!fits) {
        PyErr_Format(PyExc_ValueError, "%s must be %s with axes [%s]", name, ELEMENT_TYPES[type].name, axes);
        call->failed = true;
    }
    return array->buf;
}

const void *read_input(Call *call, const char *name, ElementType type, const char *axes) {
    return read_array(call, name, type, axes, 0);
}

void *read_output(Call *call, const char *name, ElementType type, const char *axes) {
    return read_array(call, name, type, axes, PyBUF_WRITABLE);
}
