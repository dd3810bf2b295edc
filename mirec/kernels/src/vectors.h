/* The search and the vector arithmetic that the kernels share. */
#pragma once

#include "arguments.h"

/* Compiles a function for each of these instruction sets, and picks one when the module loads. An installed
 * copy then runs on any x86-64 machine. Before version 18, clang gives such a function a name that other files
 * cannot link to. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__has_attribute) && \
    (!defined(__clang__) || __clang_major__ >= 18)
#if __has_attribute(target_clones)
#define VECTORISED __attribute__((target_clones("avx512f", "fma", "default")))
#endif
#endif
#ifndef VECTORISED
#define VECTORISED
#endif
#define INLINE static inline __attribute__((always_inline))

/* `add_products` keeps this many sums in registers, for each of at most this many vectors. */
#define BLOCK 32
#define MAX_VECTORS 4

/* The index of a token among sorted ones, or 0 if it is absent. */
INLINE Py_ssize_t find(const uint32_t *sorted, Py_ssize_t size, uint32_t token) {
    const uint32_t *first = sorted;
    for (; size > 1; size -= size / 2) {
        if (first[size / 2] <= token) first += size / 2;
    }
    return *first == token ? first - sorted : 0;
}

/* sum += scale × vector */
INLINE void add_scaled(float *restrict sum, float scale, const float *restrict vector, Py_ssize_t size) {
    for (Py_ssize_t index = 0; index < size; index++) sum[index] += scale * vector[index];
}

/* sums[v] += vector v @ matrix, for a matrix of [rows, columns]. The vectors are adjacent columns of an array
 * whose rows are `stride` apart. Their number should be a constant. */
INLINE void add_products(float *restrict sums, const float *vectors, const int count, Py_ssize_t stride,
                         const float *matrix, Py_ssize_t rows, Py_ssize_t columns) {
    Py_ssize_t start = 0;
    for (; start + BLOCK <= columns; start += BLOCK) {
        float blocks[MAX_VECTORS][BLOCK] = {0};
        for (Py_ssize_t row = 0; row < rows; row++) {
#pragma GCC unroll 4
            for (int vector = 0; vector < count; vector++) {
                const float scale = vectors[row * stride + vector];
#pragma omp simd
                for (int at = 0; at < BLOCK; at++)
                    blocks[vector][at] += scale * matrix[row * columns + start + at];
            }
        }
        for (int vector = 0; vector < count; vector++) {
            add_scaled(sums + vector * columns + start, 1, blocks[vector], BLOCK);
        }
    }
    for (Py_ssize_t row = 0; start < columns && row < rows; row++) {
        for (int vector = 0; vector < count; vector++) {
            add_scaled(sums + vector * columns + start, vectors[row * stride + vector],
                       matrix + row * columns + start, columns - start);
        }
    }
}

INLINE void add_product(float *restrict sum, const float *vector, Py_ssize_t stride, const float *matrix,
                        Py_ssize_t rows, Py_ssize_t columns) {
    add_products(sum, vector, 1, stride, matrix, rows, columns);
}

INLINE float dot(const float *left, const float *right, Py_ssize_t size) {
    typedef float Four __attribute__((vector_size(4 * sizeof(float)), aligned(sizeof(float))));
    Four even = {0};
    Four odd = {0};
    Py_ssize_t index = 0;
    for (; index + 8 <= size; index += 8) {
        even += *(const Four *)(left + index) * *(const Four *)(right + index);
        odd += *(const Four *)(left + index + 4) * *(const Four *)(right + index + 4);
    }
    even += odd;
    float sum = (even[0] + even[2]) + (even[1] + even[3]);
    /* At most seven are left. Saying so keeps the compiler from vectorising this loop. */
    for (int rest = 0; rest < 7 && index + rest < size; rest++)
        sum += left[index + rest] * right[index + rest];
    return sum;
}

/* NaN stays NaN, as in NumPy. */
INLINE void relu(float *vector, Py_ssize_t size) {
    for (Py_ssize_t index = 0; index < size; index++) vector[index] = vector[index] < 0 ? 0 : vector[index];
}
