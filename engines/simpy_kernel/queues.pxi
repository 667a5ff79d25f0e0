# What all resources share: a queue of puts, a queue of gets, and the rule for serving them.
# The queues are real lists, because models read and change them.

# Which `_do_put` and `_do_get` a plain resource has.
cdef enum Service:
    ABSTRACT, SLOTS, PREEMPTIVE_SLOTS, AMOUNTS, ITEMS, SORTED_ITEMS, FILTERED_ITEMS


cdef class BaseResource(Object):
    """A shared thing with a capacity. Subclasses say in `_do_put` and `_do_get` when a request can be met."""

    cdef Service service
    cdef public object _env, _capacity, put_queue, get_queue

    PutQueue = list
    GetQueue = list

    def __init__(self, env, capacity):
        self._env = env
        self._capacity = capacity
        self.put_queue = self.PutQueue()
        self.get_queue = self.GetQueue()
        BoundClass.bind_early(self)

    @classmethod
    def __class_getitem__(cls, parameters):
        return subscript_class(cls, parameters)

    @property
    def capacity(self):
        return (<object>self)._capacity

    def _do_put(self, event):
        raise NotImplementedError(self)

    def _do_get(self, event):
        raise NotImplementedError(self)

    def _trigger_put(self, get_event):
        resource_trigger(self, True)

    def _trigger_get(self, put_event):
        resource_trigger(self, False)


cdef inline object queue_of(BaseResource resource, bint puts):
    return resource.put_queue if puts else resource.get_queue


cdef inline int resource_trigger(BaseResource resource, bint puts) except -1:
    cdef PyObject *queue = <PyObject *>resource.put_queue if puts else <PyObject *>resource.get_queue
    if PyList_CheckExact(<object>queue) and PyList_GET_SIZE(<object>queue) == 0:
        return 0
    return serve_queue(resource, puts)


cdef int serve_queue(BaseResource resource, bint puts) except -1:
    """Offers service to the puts or the gets in order, until the resource says to go no further."""
    cdef Py_ssize_t position = 0
    while position < length(queue_of(resource, puts)):
        event = queue_of(resource, puts)[position]
        go_on = do_put(resource, event) if puts else do_get(resource, event)
        if not is_triggered(event):
            position += 1
        else:
            served = take(queue_of(resource, puts), position)
            if served is not event and served != event:
                raise RuntimeError(f"{'Put' if puts else 'Get'} queue invariant violated")
        if not go_on:
            break
    return 0


cdef inline object do_put(BaseResource resource, event):
    if resource.plain:
        if resource.service == SLOTS:
            return resource_do_put(<Resource>resource, event)
        if resource.service == AMOUNTS:
            return container_do_put(<Container>resource, event)
        if resource.service == ITEMS or resource.service == FILTERED_ITEMS:
            return store_do_put(<Store>resource, event)
    return resource._do_put(event)


cdef inline object do_get(BaseResource resource, event):
    if resource.plain:
        if resource.service == SLOTS or resource.service == PREEMPTIVE_SLOTS:
            return resource_do_get(<Resource>resource, event)
        if resource.service == AMOUNTS:
            return container_do_get(<Container>resource, event)
        if resource.service == ITEMS:
            return store_do_get(<Store>resource, event)
    return resource._do_get(event)


cdef inline Py_ssize_t length(items) except -1:
    return PyList_GET_SIZE(items) if PyList_CheckExact(items) else len(items)


cdef inline bint is_below(Py_ssize_t count, capacity) except -1:
    cdef double key = key_of(capacity)
    return <object>count < capacity if isnan(key) else count < key


cdef inline object take(queue, Py_ssize_t position):
    """`queue.pop(position)`. A list keeps its memory, which it would otherwise free and ask for at each request."""
    if PyList_CheckExact(queue) and position < PyList_GET_SIZE(queue):
        return take_from_list(queue, position)
    return queue.pop(position)


cdef class Put(Event):
    """A request to put something into a resource. Leaving its `with` block cancels it."""

    cdef public object resource, proc

    def __init__(self, resource):
        if not self.plain:
            super(Put, self).__init__(resource._env)
        put_init(self, resource)

    @classmethod
    def __class_getitem__(cls, parameters):
        return subscript_class(cls, parameters)

    def __enter__(self):
        return self

    def __exit__(self, exc_type, exc_value, traceback):
        self.cancel()

    def cancel(self):
        """Leaves the queue, unless the request has been met."""
        put_cancel(self)


cdef class Get(Event):
    """A request to get something from a resource. Leaving its `with` block cancels it."""

    cdef public object resource, proc

    def __init__(self, resource):
        if not self.plain:
            super(Get, self).__init__(resource._env)
        get_init(self, resource)

    @classmethod
    def __class_getitem__(cls, parameters):
        return subscript_class(cls, parameters)

    def __enter__(self):
        return self

    def __exit__(self, exc_type, exc_value, traceback):
        self.cancel()

    def cancel(self):
        """Leaves the queue, unless the request has been met."""
        if not is_triggered(self):
            self.resource.get_queue.remove(self)


cdef inline bint is_plain_resource(resource) noexcept:
    if type(resource) is Resource or type(resource) is PriorityResource or type(resource) is Store:
        return (<Object>resource).plain
    return isinstance(resource, BaseResource) and (<Object>resource).plain


cdef inline object environment_of(resource):
    return (<BaseResource>resource)._env if is_plain_resource(resource) else resource._env


cdef int put_init(Put put, resource) except -1:
    if put.plain:
        event_init(put, environment_of(resource))
    put.resource = resource
    put.proc = active_process_of(put.env)
    if is_plain_resource(resource):
        (<BaseResource>resource).put_queue.append(put)
        add_callback(put, TRIGGER_GET, resource)
        return resource_trigger(<BaseResource>resource, True)
    resource.put_queue.append(put)
    (<object>put).callbacks.append(resource._trigger_get)
    resource._trigger_put(None)
    return 0


cdef int get_init(Get get, resource) except -1:
    if get.plain:
        event_init(get, environment_of(resource))
    get.resource = resource
    get.proc = active_process_of(get.env)
    if is_plain_resource(resource):
        (<BaseResource>resource).get_queue.append(get)
        add_callback(get, TRIGGER_PUT, resource)
        return resource_trigger(<BaseResource>resource, False)
    resource.get_queue.append(get)
    (<object>get).callbacks.append(resource._trigger_put)
    resource._trigger_get(None)
    return 0


cdef inline int put_cancel(Put put) except -1:
    if not is_triggered(put):
        put.resource.put_queue.remove(put)
    return 0
