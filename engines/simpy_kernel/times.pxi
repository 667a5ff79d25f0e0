# Times stay the objects that Python's arithmetic gives, so an integer clock stays an integer. Beside each we keep
# its key: the same number as a C double, or NaN where a double might not order it as Python does.

cdef object float64 = numpy.float64
cdef object int64 = numpy.int64
cdef long long EXACT_INTEGERS = 1LL << 53
cdef object ZERO = 0


cdef inline bint is_float(number) noexcept:
    return PyFloat_CheckExact(number) or <PyObject *>Py_TYPE(number) == <PyObject *>float64


cdef inline double key_of(number) except? -1:
    cdef int overflow
    cdef long long whole
    if is_float(number):
        return PyFloat_AS_DOUBLE(number)
    if PyLong_CheckExact(number) or type(number) is int64:
        whole = PyLong_AsLongLongAndOverflow(number, &overflow)
        if not overflow and -EXACT_INTEGERS < whole < EXACT_INTEGERS:
            return <double>whole
    return NAN


cdef inline object add_times(now, double now_key, delay):
    """`now + delay`, without NumPy's slow dispatch for scalars."""
    cdef double total
    if delay is ZERO and now_key > 0:
        return now
    if type(now) is float64 or type(delay) is float64:
        total = now_key + key_of(delay)
        if isfinite(total):  # otherwise NumPy may want to warn
            return new_float_of_type(<PyTypeObject *>float64, total)
    return PyNumber_Add(now, delay)  # Cython's + may return an operand, and heapq tells NaNs apart by identity


cdef inline bint is_negative(delay) except -1:
    if is_float(delay):
        return PyFloat_AS_DOUBLE(delay) < 0
    return delay < 0
