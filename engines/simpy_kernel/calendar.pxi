# The event calendar: a binary heap in C, ordered by time, then priority, then order of scheduling.
#
# SimPy's is a list of tuples under `heapq`. When a model asks for that list, or uses a time or priority that has no
# key, the calendar becomes such a list for good. Entries move here as `heapq` moves them, so the list is SimPy's own,
# position for position.
#
# Half of a typical model's events are due before all others, and are popped almost at once. Up to two of these are
# *held* unsorted at the end of the array. Pushing and popping them would leave the heap exactly as it was, since each
# pop undoes a push's shift along one path. With three that is no longer so.

cdef struct Entry:
    uint64_t key  # the time, as an integer that sorts the same way
    uint64_t rank  # the priority in the high bits, and the order of scheduling in the low ones
    PyObject *time
    PyObject *event

cdef enum:
    ORDER_BITS = 54
    PRIORITY_LIMIT = 256
    MOST_HELD = 2


@cython.final
cdef class Calendar:
    cdef Entry *heap
    cdef Py_ssize_t size, room, held  # `size` includes the held entries
    cdef long long scheduled
    cdef bint listed
    cdef object entries, counter  # SimPy's `_queue` and `_eid`, once listed

    def __dealloc__(self):
        drop_heap(self)


cdef void drop_heap(Calendar calendar) noexcept:
    # Releasing an event can run any code, so the calendar is emptied first.
    cdef Entry *heap = calendar.heap
    cdef Py_ssize_t index, size = calendar.size
    calendar.heap = NULL
    calendar.size = calendar.room = calendar.held = 0
    for index in range(size):
        Py_XDECREF(heap[index].time)
        Py_XDECREF(heap[index].event)
    PyMem_Free(heap)


cdef int traverse_calendar(PyObject *owner, visitproc visit, void *argument) noexcept:
    """Shows the garbage collector the events in the heap, of which Cython knows nothing."""
    cdef Py_ssize_t index
    cdef int stop = traverse_fields(owner, visit, argument)
    for index in range((<Calendar>owner).size):
        if stop:
            break
        stop = visit((<Calendar>owner).heap[index].event, argument)
    return stop


cdef int clear_calendar(PyObject *owner) noexcept:
    drop_heap(<Calendar>owner)
    return clear_fields(owner)


ctypedef int (*traverser)(PyObject *, visitproc, void *) noexcept
ctypedef int (*clearer)(PyObject *) noexcept
cdef extern from "cpython.h":
    bint pair_is_less(uint64_t key, uint64_t rank, uint64_t other_key, uint64_t other_rank)
    traverser traverser_of(PyTypeObject *cls)
    clearer clearer_of(PyTypeObject *cls)
    void set_collector_slots(PyTypeObject *cls, traverser traverse, clearer clear)
cdef traverser traverse_fields = traverser_of(<PyTypeObject *>Calendar)
cdef clearer clear_fields = clearer_of(<PyTypeObject *>Calendar)
set_collector_slots(<PyTypeObject *>Calendar, traverse_calendar, clear_calendar)


cdef inline bint precedes(Entry *one, Entry *other) noexcept:
    return pair_is_less(one.key, one.rank, other.key, other.rank)


cdef inline uint64_t sortable(double time) noexcept:
    """The bits of a double, changed so that they rise with it: the sign is flipped, and for negatives the rest too."""
    cdef uint64_t bits
    time += 0.0  # -0.0 ties with 0.0
    memcpy(&bits, &time, sizeof(bits))
    return ~bits if time < 0 else bits | (1ULL << 63)


cdef inline void sift_up(Entry *heap, Py_ssize_t position, Entry entry) noexcept:
    cdef Py_ssize_t parent
    while position > 0:
        parent = (position - 1) >> 1
        if not precedes(&entry, &heap[parent]):
            break
        heap[position] = heap[parent]
        position = parent
    heap[position] = entry


cdef inline int push(Calendar calendar, time, long priority, event) except -1:
    cdef Entry entry
    cdef double key = key_of(time)
    if calendar.listed or isnan(key):
        return push_listed(calendar, time, priority, event)
    if calendar.size == calendar.room:
        grow(calendar)
    entry.key = sortable(key)
    entry.rank = (<uint64_t>(priority + PRIORITY_LIMIT) << ORDER_BITS) + calendar.scheduled
    entry.time = <PyObject *>time
    entry.event = <PyObject *>event
    Py_INCREF(time)
    Py_INCREF(event)
    calendar.scheduled += 1
    if calendar.held < MOST_HELD and (calendar.size == calendar.held or precedes(&entry, calendar.heap)):
        calendar.heap[calendar.size] = entry
        calendar.held += 1
    else:
        sort_held(calendar)
        sift_up(calendar.heap, calendar.size, entry)
    calendar.size += 1
    return 0


cdef inline void sort_held(Calendar calendar) noexcept:
    cdef Py_ssize_t position
    for position in range(calendar.size - calendar.held, calendar.size):
        sift_up(calendar.heap, position, calendar.heap[position])
    calendar.held = 0


cdef int grow(Calendar calendar) except -1:
    cdef Py_ssize_t room = 2 * calendar.room + 64
    cdef Entry *heap = <Entry *>PyMem_Realloc(calendar.heap, room * sizeof(Entry))
    if heap == NULL:
        raise MemoryError()
    calendar.heap = heap
    calendar.room = room
    return 0


cdef inline Entry pop(Calendar calendar) noexcept:
    """Takes the first entry of a heap that is not empty. The caller owns its two references."""
    cdef Entry *heap = calendar.heap
    cdef Entry first
    cdef Py_ssize_t position = 0, child = 1, size = calendar.size - 1
    calendar.size = size
    if calendar.held:
        calendar.held -= 1
        if calendar.held and precedes(&heap[size - 1], &heap[size]):
            first = heap[size - 1]
            heap[size - 1] = heap[size]
            return first
        return heap[size]
    first = heap[0]
    if size == 0:
        return first
    # The gap sinks to a leaf, and the last entry rises from there.
    while child < size:
        if child + 1 < size:
            child += precedes(&heap[child + 1], &heap[child])
        heap[position] = heap[child]
        position = child
        child = 2 * position + 1
    sift_up(heap, position, heap[size])
    return first


cdef int push_listed(Calendar calendar, time, priority, event) except -1:
    make_listed(calendar)
    heappush(calendar.entries, (time, priority, next(calendar.counter), event))
    return 0


cdef int make_listed(Calendar calendar) except -1:
    cdef Entry entry
    if calendar.listed:
        return 0
    sort_held(calendar)
    entries = []
    while len(entries) < calendar.size:
        entry = calendar.heap[len(entries)]
        order = entry.rank & ((1LL << ORDER_BITS) - 1)
        priority = <long>(entry.rank >> ORDER_BITS) - PRIORITY_LIMIT
        entries.append((<object>entry.time, priority, order, <object>entry.event))
    calendar.entries = entries
    calendar.counter = itertools.count(calendar.scheduled)
    calendar.listed = True
    drop_heap(calendar)
    return 0
