"""A text cut into lines and fields, which are then read as numbers or looked up many at a time."""

cimport cython
from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.math cimport NAN
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp

import numpy as np


cdef extern from "Python.h":
    # Unlike strtod, it does not depend on the locale.
    double PyOS_string_to_double(const char* text, char** end, void* on_overflow) except? -1.0


# Whole numbers below 2^53 and these powers of ten are exact, so their product or quotient is
# correctly rounded (Clinger).
cdef enum:
    EXACT_DIGITS = 15
    EXACT_POWERS = 22
cdef double[EXACT_POWERS + 1] POWERS
for _k in range(EXACT_POWERS + 1):
    POWERS[_k] = float(10 ** int(_k))

# A random seed, so that no file can be crafted to cause hash collisions. No result depends on it.
cdef uint64_t SEED = hash(b"fields") & 0x7FFFFFFFFFFFFFFF


cdef inline bint is_space(uint8_t c) noexcept nogil:
    return c == 32 or 9 <= c <= 13 or 28 <= c <= 31


cdef inline bint is_digit(uint8_t c) noexcept nogil:
    return 48 <= c <= 57


@cython.final
@cython.auto_pickle(False)
cdef class Fields:
    """The fields of UTF-8 text, numbered from 0. A null byte in a field stands for a space.

    For each line with fields: `line` is its number, `first` its first field, `count` how many it
    has, and `indented` whether it starts with a space.
    """

    cdef bytes text
    cdef const uint8_t* data
    cdef int64_t[::1] starts
    cdef uint32_t[::1] lengths
    cdef readonly object line, first, count, indented

    def __cinit__(self, bytes text not None):
        cdef Py_ssize_t i = 0, size = len(text), fields = 0, lines = 0, number = 1, start
        cdef const uint8_t* c = <const uint8_t*> <const char*> text
        cdef bint new_line = True
        self.text, self.data = text, c
        for i in range(size):
            if is_space(c[i]):
                new_line |= c[i] == 10
            elif i == 0 or is_space(c[i - 1]):
                fields, lines, new_line = fields + 1, lines + new_line, False
        self.starts, self.lengths = np.empty(fields, np.int64), np.empty(fields, np.uint32)
        self.line, first = np.empty(lines, np.intp), np.full(lines + 1, fields, np.intp)
        indented = np.empty(lines, np.uint8)
        cdef Py_ssize_t[::1] numbers = self.line, firsts = first
        cdef uint8_t[::1] indents = indented
        i, fields, lines, new_line = 0, 0, 0, True
        while i < size:
            if is_space(c[i]):
                number, new_line, i = number + (c[i] == 10), new_line or c[i] == 10, i + 1
                continue
            if new_line:
                numbers[lines], firsts[lines] = number, fields
                indents[lines], lines, new_line = i > 0 and c[i - 1] != 10, lines + 1, False
            start = i
            while i < size and not is_space(c[i]):
                i += 1
            self.starts[fields], self.lengths[fields], fields = start, i - start, fields + 1
        self.first, self.count, self.indented = first[:lines], np.diff(first), indented.view(bool)

    cdef const Py_ssize_t[::1] checked(self, chosen):
        cdef const Py_ssize_t[::1] places = np.ascontiguousarray(chosen, dtype=np.intp)
        cdef Py_ssize_t k
        for k in range(len(places)):
            if not 0 <= places[k] < len(self.starts):
                raise IndexError("there is no such field")
        return places

    def words(self, chosen):
        cdef const Py_ssize_t[::1] places = self.checked(chosen)
        cdef const char* text = self.text
        cdef Py_ssize_t k
        words = [
            PyUnicode_DecodeUTF8(text + self.starts[places[k]], self.lengths[places[k]], NULL)
            for k in range(len(places))
        ]
        return [word.replace("\0", " ") if "\0" in word else word for word in words]

    def starting_with(self, uint8_t mark, chosen):
        cdef const Py_ssize_t[::1] places = self.checked(chosen)
        result = np.empty(len(places), np.uint8)
        cdef uint8_t[::1] out = result
        cdef Py_ssize_t k
        for k in range(len(places)):
            out[k] = self.data[self.starts[places[k]]] == mark
        return result.view(bool)

    def keywords(self, chosen, list known):
        """Return each field's index in the upper-case words `known`, ignoring case, or -1."""
        cdef const Py_ssize_t[::1] places = self.checked(chosen)
        cdef Fields words = Fields(" ".join(known).encode())
        result = np.full(len(places), -1, np.intp)
        cdef Py_ssize_t[::1] out = result
        cdef Py_ssize_t i, j, k, length
        cdef const uint8_t* chars
        cdef const uint8_t* other
        cdef uint64_t[128] lengths  # of the words that start with each character, as bits
        for i in range(128):
            lengths[i] = 0
        for j in range(len(words.starts)):
            lengths[words.data[words.starts[j]] & 127] |= (<uint64_t> 1) << (words.lengths[j] & 63)
        for k in range(len(places)):
            chars, length = self.data + self.starts[places[k]], self.lengths[places[k]]
            if not lengths[to_upper(chars[0]) & 127] >> (length & 63) & 1:
                continue
            for j in range(len(words.starts)):
                other, i = words.data + words.starts[j], 0
                while length == words.lengths[j] and i < length and to_upper(chars[i]) == other[i]:
                    i += 1
                if i == length:
                    out[k] = j
                    break
        return result

    def numbers(self, chosen):
        """Read plain decimal numbers. Anything else gives NaN."""
        cdef const Py_ssize_t[::1] places = self.checked(chosen)
        result = np.empty(len(places))
        cdef double[::1] out = result
        cdef Py_ssize_t k
        for k in range(len(places)):
            out[k] = decimal(self.data + self.starts[places[k]], self.lengths[places[k]])
        return result


cdef inline uint8_t to_upper(uint8_t c) noexcept nogil:
    return c - 32 if 97 <= c <= 122 else c


cdef double decimal(const uint8_t* c, Py_ssize_t length) except? -1.0:
    """The byte after the field is a space, or the null that ends the text."""
    cdef Py_ssize_t i = c[0] == 43 or c[0] == 45, digits = 0, scale = 0, exponent = 0, start
    cdef uint64_t whole = 0
    cdef bint point = False
    cdef char* end
    while is_digit(c[i]) or (c[i] == 46 and not point):
        if c[i] == 46:
            point = True
        else:
            whole, digits, scale = 10 * whole + c[i] - 48, digits + 1, scale - point
        i += 1
    if to_upper(c[i]) == 69:
        start = i = i + 1 + (c[i + 1] == 43 or c[i + 1] == 45)
        while is_digit(c[i]):
            exponent, i = min(10 * exponent + c[i] - 48, 1_000_000), i + 1
        scale += -exponent if c[start - 1] == 45 else exponent
        digits *= i > start
    if i != length or digits == 0:
        return NAN
    if digits > EXACT_DIGITS or not -EXACT_POWERS <= scale <= EXACT_POWERS:
        return PyOS_string_to_double(<const char*> c, &end, NULL)
    cdef double size = whole * POWERS[scale] if scale >= 0 else whole / POWERS[-scale]
    return -size if c[0] == 45 else size


@cython.final
@cython.auto_pickle(False)
cdef class Symbols:
    """The distinct words among some fields, numbered in their order.

    `numbers` has the number of each of those fields, and `first` the first field of each word.
    """

    cdef Fields fields
    cdef uint32_t[::1] slots  # a word's number plus one
    cdef Py_ssize_t[::1] places
    cdef readonly object numbers, first

    def __cinit__(self, Fields fields not None, chosen):
        cdef const Py_ssize_t[::1] places = fields.checked(chosen)
        cdef Py_ssize_t k, slot, count = 0, runs = 0
        self.fields, self.numbers = fields, np.empty(len(places), np.intp)
        cdef Py_ssize_t[::1] out = self.numbers
        for k in range(len(places)):
            out[k] = -1 if k and self.same(places[k], places[k - 1]) else 0
            runs += out[k] == 0
        self.slots = np.zeros(2 << int(runs).bit_length(), np.uint32)
        self.places = first = np.empty(runs, np.intp)
        for k in range(len(places)):
            if out[k]:
                out[k] = out[k - 1]
                continue
            slot = self.slot_of(places[k])
            if not self.slots[slot]:
                self.places[count], count = places[k], count + 1
                self.slots[slot] = count
            out[k] = <Py_ssize_t> self.slots[slot] - 1
        self.first = first[:count]

    def __len__(self):
        return len(self.first)

    cdef inline bint same(self, Py_ssize_t one, Py_ssize_t other) noexcept:
        return self.fields.lengths[one] == self.fields.lengths[other] and not memcmp(
            self.fields.data + self.fields.starts[one],
            self.fields.data + self.fields.starts[other],
            self.fields.lengths[one],
        )

    cdef Py_ssize_t slot_of(self, Py_ssize_t field) noexcept:
        cdef const uint8_t* c = self.fields.data + self.fields.starts[field]
        cdef uint64_t i, code = SEED, mask = len(self.slots) - 1
        for i in range(self.fields.lengths[field]):
            code = (code ^ c[i]) * 0x9E3779B97F4A7C15ULL
            code ^= code >> 32
        code &= mask
        while self.slots[code] and not self.same(field, self.places[self.slots[code] - 1]):
            code = (code + 1) & mask
        return code

    def find(self, chosen):
        """Return the number of each field's word, or -1."""
        cdef const Py_ssize_t[::1] places = self.fields.checked(chosen)
        result = np.empty(len(places), np.intp)
        cdef Py_ssize_t[::1] out = result
        cdef Py_ssize_t k
        for k in range(len(places)):
            out[k] = <Py_ssize_t> self.slots[self.slot_of(places[k])] - 1
        return result
