# Resources with a number of slots: first come first served, by priority, and with pre-emption.

cdef object by_key = attrgetter("key")


cdef class Request(Put):
    """A request for a slot. Leaving its `with` block releases the slot."""

    cdef public object usage_since

    def __exit__(self, exc_type, exc_value, traceback):
        if self.plain:
            put_cancel(self)
        else:
            super(Request, self).__exit__(exc_type, exc_value, traceback)
        # A generator that is being collected must not set events going.
        if exc_type is GeneratorExit:
            return
        if is_plain_resource(self.resource) and (<BaseResource>self.resource).service in (SLOTS, PREEMPTIVE_SLOTS):
            release_slot(<Resource>self.resource, self)
        else:
            self.resource.release(self)


cdef class Release(Get):
    """Gives up the slot that a request holds."""

    cdef public object request

    def __init__(self, resource, request):
        self.request = request
        super(Release, self).__init__(resource)


cdef inline object new_release(resource, request):
    release = new_event(Release)
    (<Release>release).request = request
    get_init(<Get>release, resource)
    return release


cdef inline int release_slot(Resource resource, Request request) except -1:
    """Releases to a plain resource. With no other release waiting, this one would leave the queue as it joined it."""
    if not PyList_CheckExact(resource.get_queue) or PyList_GET_SIZE(resource.get_queue):
        new_release(resource, request)
        return 0
    if not request.plain or not is_plain_environment(resource._env) or not PyList_CheckExact(resource.users):
        new_release(resource, request)  # The model's own code may run, and look at the queue.
        return 0
    cdef Release release = <Release>new_event(Release)
    release.env = resource._env
    release.resource = resource
    release.request = request
    release.proc = active_process_of(release.env)
    add_callback(release, TRIGGER_PUT, resource)
    discard(resource.users, request)
    return event_succeed(release, None)


cdef class PriorityRequest(Request):
    """A request that queues by its `key`: priority, then time, then whether it may pre-empt."""

    cdef public object priority, preempt, time, key

    def __init__(self, resource, priority=0, preempt=True):
        set_priority(self, resource, priority, preempt)
        if self.plain:
            put_init(self, resource)
        else:
            super(PriorityRequest, self).__init__(resource)


cdef int set_priority(PriorityRequest request, resource, priority, preempt) except -1:
    request.priority = priority
    request.preempt = preempt
    request.time = now_of(environment_of(resource))
    request.key = (priority, request.time, not preempt)
    return 0


cdef struct Rank:
    double priority, time
    bint waits


cdef inline bint read_rank(PyObject *request, Rank *rank) except -1:
    """Puts a request's key into C numbers. Returns False if they might not compare as the key does."""
    if type(<object>request) is not PriorityRequest:
        return False
    key = (<PriorityRequest>request).key
    if not PyTuple_CheckExact(key) or PyTuple_GET_SIZE(key) != 3:
        return False
    waits = <object>PyTuple_GET_ITEM(key, 2)
    rank.priority = key_of(<object>PyTuple_GET_ITEM(key, 0))
    rank.time = key_of(<object>PyTuple_GET_ITEM(key, 1))
    rank.waits = waits is True
    return type(waits) is bool and not isnan(rank.priority) and not isnan(rank.time)


cdef inline bint outranks(Rank *one, Rank *other) noexcept:
    if one.priority != other.priority:
        return one.priority < other.priority
    if one.time != other.time:
        return one.time < other.time
    return one.waits < other.waits


cdef bint sort_last_into_place(queue) except -1:
    """Does the work of a stable sort if only the last request is out of place. Otherwise returns False."""
    cdef Py_ssize_t position, last = PyList_GET_SIZE(queue) - 1, place = 0
    cdef PyObject **items = items_of_list(queue)
    cdef Rank newcomer, current, previous
    if not read_rank(items[last], &newcomer):
        return False
    previous = newcomer
    # Models change keys and reorder queues, so the order is checked each time.
    for position in range(last):
        if not read_rank(items[position], &current) or (position and outranks(&current, &previous)):
            return False
        place += not outranks(&newcomer, &current)
        previous = current
    for position in range(last, place, -1):
        items[position], items[position - 1] = items[position - 1], items[position]
    return True


class SortedQueue(list):
    """A list of requests in the order of their keys, of at most `maxlen`."""

    def __init__(self, maxlen=None):
        super().__init__()
        self.maxlen = maxlen

    def append(self, item):
        if self.maxlen is not None and len(self) >= self.maxlen:
            raise RuntimeError("Cannot append event. Queue is full.")
        if type(self) is SortedQueue:
            PyList_Append(self, item)
            if sort_last_into_place(self):
                return
        else:
            super().append(item)
        super().sort(key=by_key)


cdef class Resource(BaseResource):
    """A number of slots, which processes request and release."""

    cdef public object users, queue

    def __cinit__(self):
        self.service = SLOTS

    def __init__(self, env, capacity=1):
        require_capacity(capacity)
        super(Resource, self).__init__(env, capacity)
        self.users = []
        self.queue = self.put_queue

    @property
    def count(self):
        """The number of slots in use."""
        return len((<object>self).users)

    def _do_put(self, event):
        return resource_do_put(self, event)

    def _do_get(self, event):
        return resource_do_get(self, event)


cdef int require_capacity(capacity) except -1:
    if capacity <= 0:
        raise ValueError('"capacity" must be > 0.')
    return 0


cdef inline object resource_do_put(Resource resource, event):
    if is_below(length(resource.users), resource._capacity if resource.plain else (<object>resource).capacity):
        resource.users.append(event)
        if type(event) is Request or type(event) is PriorityRequest:
            (<Request>event).usage_since = now_of(resource._env)
        else:
            event.usage_since = now_of(resource._env)
        succeed(event)


cdef inline object resource_do_get(Resource resource, event):
    discard(resource.users, (<Release>event).request if type(event) is Release else event.request)
    succeed(event)


cdef int discard(users, request) except -1:
    """Removes `request` if it is there. Plain events are equal only to themselves, which spares comparing them."""
    cdef Py_ssize_t position
    if PyList_CheckExact(users) and is_plain_event(request):
        for position in range(PyList_GET_SIZE(users)):
            if PyList_GET_ITEM(users, position) == <PyObject *>request:
                take_from_list(users, position)
                return 0
            if not is_plain_event(<object>PyList_GET_ITEM(users, position)):
                break
        else:
            return 0
    try:
        users.remove(request)
    except ValueError:
        pass
    return 0


cdef class PriorityResource(Resource):
    """A resource that serves the lowest priority number first."""

    PutQueue = SortedQueue
    GetQueue = list

    def __init__(self, env, capacity=1):
        super(PriorityResource, self).__init__(env, capacity)


cdef class PreemptiveResource(PriorityResource):
    """A priority resource whose users are interrupted to make room for more urgent requests."""

    def __cinit__(self):
        self.service = PREEMPTIVE_SLOTS

    def _do_put(self, event):
        if len(self.users) >= self.capacity and event.preempt:
            weakest = max(self.users, key=by_key) if preempts_first_of_equals else sorted(self.users, key=by_key)[-1]
            if weakest.key > event.key:
                self.users.remove(weakest)
                weakest.proc.interrupt(values.Preempted(by=event.proc, usage_since=weakest.usage_since, resource=self))
        if self.plain:
            return resource_do_put(self, event)
        return super(PreemptiveResource, self)._do_put(event)
