# Containers, which hold an amount, and stores, which hold items.

cdef int require_amount(amount) except -1:
    if amount <= 0:
        raise ValueError(f"amount(={amount}) must be > 0.")
    return 0


cdef class ContainerPut(Put):
    """A request to add an amount."""

    cdef public object amount

    def __init__(self, container, amount):
        require_amount(amount)
        self.amount = amount
        if self.plain:
            put_init(self, container)
        else:
            super(ContainerPut, self).__init__(container)


cdef class ContainerGet(Get):
    """A request to take an amount."""

    cdef public object amount

    def __init__(self, container, amount):
        require_amount(amount)
        self.amount = amount
        if self.plain:
            get_init(self, container)
        else:
            super(ContainerGet, self).__init__(container)


cdef class Container(BaseResource):
    """Holds an amount between zero and its capacity."""

    cdef public object _level

    def __cinit__(self):
        self.service = AMOUNTS

    def __init__(self, env, capacity=float("inf"), init=0):
        require_capacity(capacity)
        if init < 0:
            raise ValueError('"init" must be >= 0.')
        if init > capacity:
            raise ValueError('"init" must be <= "capacity".')
        super(Container, self).__init__(env, capacity)
        self._level = init

    @property
    def level(self):
        return (<object>self)._level

    def _do_put(self, event):
        return container_do_put(self, event)

    def _do_get(self, event):
        return container_do_get(self, event)


cdef object container_do_put(Container container, event):
    amount = event.amount
    if container._capacity - container._level >= amount:
        container._level += amount
        succeed(event)
        return True


cdef object container_do_get(Container container, event):
    amount = event.amount
    if container._level >= amount:
        container._level -= amount
        succeed(event)
        return True


cdef class StorePut(Put):
    """A request to add an item."""

    cdef public object item

    def __init__(self, store, item):
        self.item = item
        if self.plain:
            put_init(self, store)
        else:
            super(StorePut, self).__init__(store)


cdef class StoreGet(Get):
    """A request to take an item."""


cdef class FilterStoreGet(StoreGet):
    """A request to take the first item that `filter` accepts."""

    cdef public object filter

    def __init__(self, resource, filter=values.accept_any):
        self.filter = filter
        if self.plain:
            get_init(self, resource)
        else:
            super(FilterStoreGet, self).__init__(resource)


cdef class Store(BaseResource):
    """Holds items, and gives out the oldest first."""

    cdef public object items

    def __cinit__(self):
        self.service = ITEMS

    def __init__(self, env, capacity=float("inf")):
        require_capacity(capacity)
        super(Store, self).__init__(env, capacity)
        self.items = []

    def _do_put(self, event):
        return store_do_put(self, event)

    def _do_get(self, event):
        return store_do_get(self, event)


cdef inline bint has_room(Store store) except -1:
    return is_below(length(store.items), store._capacity)


cdef object store_do_put(Store store, event):
    if has_room(store):
        store.items.append((<StorePut>event).item if type(event) is StorePut else event.item)
        succeed(event)


cdef object store_do_get(Store store, event):
    if store.items:
        succeed_with(event, take(store.items, 0))


cdef class PriorityStore(Store):
    """A store that gives out the least item first."""

    def __cinit__(self):
        self.service = SORTED_ITEMS

    def _do_put(self, event):
        if has_room(self):
            heappush(self.items, event.item)
            succeed(event)

    def _do_get(self, event):
        if self.items:
            succeed_with(event, heappop(self.items))


cdef class FilterStore(Store):
    """A store whose requests choose their items, so that one that must wait does not hold up the others."""

    def __cinit__(self):
        self.service = FILTERED_ITEMS

    def _do_get(self, event):
        for item in self.items:
            if event.filter(item):
                self.items.remove(item)
                succeed_with(event, item)
                break
        return True
