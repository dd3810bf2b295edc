/* Candidates' use of groups and costs. `mirec/kernels/fallback.py` describes each kernel. */

#include <string.h>

#include "arguments.h"

#define USAGE_PROBES 8
#define EMPTY 0

KERNEL(find_usage) {
    Call call;
    begin_call(&call, arguments, count);
    const int64_t *table = read_input(&call, "table", INT64, "sr");
    PyObject *features = read_object(&call, &PyList_Type);
    const int64_t groups = read_integer(&call);
    float *usage = read_output(&call, "usage", FLOAT32, "nw");
    PyObject *absent = read_object(&call, &PyList_Type);
    const Py_ssize_t total = length(&call, 'n');
    const Py_ssize_t width = length(&call, 'w');
    const Py_ssize_t words = length(&call, 'r');
    const Py_ssize_t starts = length(&call, 's') - USAGE_PROBES;
    require_index(&call, groups, 0, (width < 64 ? width : 64) + 1);
    require(&call, !call.failed && PyList_Size(features) == total && starts > 0,
            "the arguments do not fit together");
    require(&call, call.failed || width - groups <= 2 * (words - 2), "the table's rows are too short");
    struct {
        Py_hash_t hash;
        const int64_t *row;
    } *lookups = scratch(&call, total * sizeof *lookups);

    /* As in `find_entries`, each loop asks for the next one's memory ahead of time. */
    for (Py_ssize_t index = 0; index < total && !call.failed; index++)
        __builtin_prefetch((const char *)PyList_GetItem(features, index) + sizeof(PyVarObject));
    for (Py_ssize_t index = 0; index < total && !call.failed; index++) {
        PyObject *text = PyList_GetItem(features, index);
        lookups[index].hash = text ? PyObject_Hash(text) : -1;
        call.failed = lookups[index].hash == -1;
        const Py_ssize_t remainder = lookups[index].hash % starts;
        lookups[index].row = table + (remainder + (remainder < 0) * starts) * words;
        __builtin_prefetch(lookups[index].row);
        __builtin_prefetch(lookups[index].row + words);
    }
    for (Py_ssize_t index = 0; index < total && !call.failed; index++, usage += width) {
        const int64_t *row = lookups[index].row;
        const int64_t *last = row + (USAGE_PROBES - 1) * words;
        while (row < last && row[0] != lookups[index].hash && row[0] != EMPTY) row += words;
        if (row[0] == lookups[index].hash) {
            const uint64_t members = row[1];
            for (Py_ssize_t group = 0; group < groups; group++) usage[group] = (int)(members >> group & 1);
            memcpy(usage + groups, row + 2, (width - groups) * sizeof(float));
        } else {
            memset(usage, 0, width * sizeof(float));
            PyObject *number = PyLong_FromSsize_t(index);
            call.failed = !number || PyList_Append(absent, number) < 0;
            Py_XDECREF(number);
        }
    }
    return end_call(&call, 0);
}

KERNEL(total_usage) {
    Call call;
    begin_call(&call, arguments, count);
    const float *usage = read_input(&call, "usage", FLOAT32, "nw");
    double *totals = read_output(&call, "totals", FLOAT64, "w");
    if (call.failed) return end_call(&call, 0);

    const Py_ssize_t width = length(&call, 'w');
    memset(totals, 0, width * sizeof(double));
    for (Py_ssize_t candidate = 0; candidate < length(&call, 'n'); candidate++, usage += width) {
        for (Py_ssize_t column = 0; column < width; column++) totals[column] += usage[column];
    }
    return end_call(&call, 0);
}

KERNEL(add_usage_prices) {
    Call call;
    begin_call(&call, arguments, count);
    const float *usage = read_input(&call, "usage", FLOAT32, "nw");
    const double *prices = read_input(&call, "prices", FLOAT64, "w");
    double *paid = read_output(&call, "paid", FLOAT64, "n");
    if (call.failed) return end_call(&call, 0);

    const Py_ssize_t width = length(&call, 'w');
    for (Py_ssize_t column = 0; column < width; column++) {
        const double price = prices[column];
        for (Py_ssize_t candidate = 0; candidate < length(&call, 'n'); candidate++)
            paid[candidate] += usage[candidate * width + column] * price;
    }
    return end_call(&call, 0);
}
