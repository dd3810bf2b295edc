/* Looks up a request's items in the item cache. `mirec/kernels/fallback.py` describes the kernel.
 *
 * Nearly every read misses the CPU's cache. Each step is therefore a loop of its own, which asks for the next
 * step's memory ahead of time, so that many reads are in flight at once.
 */

#include <string.h>

#include "arguments.h"

#define NULL_SLOT 0
#define CACHE_LINE 64

static inline void prefetch(const void *start, size_t bytes) {
    for (size_t offset = 0; offset < bytes; offset += CACHE_LINE)
        __builtin_prefetch((const char *)start + offset, 0, 2);
}

/* The slot that a dict has for a key, or NULL_SLOT. */
static int64_t slot_in(Call *call, PyObject *slots, PyObject *key) {
    PyObject *found = PyDict_GetItemWithError(slots, key);
    const int64_t slot = found ? PyLong_AsLongLong(found) : NULL_SLOT;
    call->failed = PyErr_Occurred() != NULL;
    return slot;
}

KERNEL(find_entries) {
    Call call;
    begin_call(&call, arguments, count);
    PyObject *slot_of_key = read_object(&call, &PyDict_Type);
    int32_t *buckets = read_output(&call, "buckets", INT32, "b");
    const int64_t *hashes = read_input(&call, "hashes", INT64, "s");
    bool *referenced = read_output(&call, "referenced", BOOL, "s");
    PyObject *const *features = read_input(&call, "features", OBJECT, "s");
    const float *rows = read_input(&call, "rows", FLOAT32, "sw");
    PyObject *keys = read_object(&call, &PyList_Type);
    float *found_rows = read_output(&call, "found_rows", FLOAT32, "nw");
    PyObject *found_features = read_object(&call, &PyList_Type);
    PyObject *absent = read_object(&call, &PyList_Type);
    const Py_ssize_t total = length(&call, 'n');
    const Py_ssize_t width = length(&call, 'w');
    require(&call, !call.failed && PyList_Size(keys) == total && length(&call, 'b') > 0,
            "the arguments do not fit together");
    struct {
        Py_hash_t hash;
        int32_t *bucket;
        int64_t slot;
    } *lookups = scratch(&call, total * sizeof *lookups);

    for (Py_ssize_t index = 0; index < total && !call.failed; index++) {
        PyObject *key = PyList_GetItem(keys, index);
        lookups[index].hash = key ? PyObject_Hash(key) : -1;
        call.failed = lookups[index].hash == -1;
        /* The remainder is made positive, as Python's is. */
        const Py_ssize_t remainder = lookups[index].hash % length(&call, 'b');
        prefetch(lookups[index].bucket = buckets + remainder + (remainder < 0) * length(&call, 'b'), 1);
    }
    for (Py_ssize_t index = 0; index < total && !call.failed; index++) {
        const int64_t slot = lookups[index].slot = *lookups[index].bucket;
        require_index(&call, slot, 0, length(&call, 's'));
        prefetch(hashes + slot, 1);
        prefetch(features + slot, 1);
        prefetch(referenced + slot, 1);
    }
    for (Py_ssize_t index = 0; index < total && !call.failed; index++) {
        int64_t slot = lookups[index].slot;
        if (hashes[slot] != lookups[index].hash) {
            PyObject *key = PyList_GetItem(keys, index);
            call.failed = !key;
            slot = lookups[index].slot = key ? slot_in(&call, slot_of_key, key) : NULL_SLOT;
            require_index(&call, slot, 0, length(&call, 's'));
            if (call.failed) break;
            if (slot != NULL_SLOT) *lookups[index].bucket = (int32_t)slot;
        }
        referenced[slot] = true;
        prefetch(rows + slot * width, width * sizeof(float) + CACHE_LINE);
        /* The text is read too, when the page is logged. */
        prefetch(features[slot], 3 * CACHE_LINE);
    }
    for (Py_ssize_t index = 0; index < total && !call.failed; index++) {
        const int64_t slot = lookups[index].slot;
        memcpy(found_rows + index * width, rows + slot * width, width * sizeof(float));
        call.failed = PyList_Append(found_features, features[slot] ? features[slot] : Py_None) < 0;
        if (slot == NULL_SLOT && !call.failed) {
            PyObject *number = PyLong_FromSsize_t(index);
            call.failed = !number || PyList_Append(absent, number) < 0;
            Py_XDECREF(number);
        }
    }
    return end_call(&call, 0);
}
