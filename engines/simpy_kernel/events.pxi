# Events and timeouts.

cdef extern from "allocation.h":
    object new_event(object cls)
    bint is_own_event(object candidate)
    void set_blank_event(Event event)
    int manage_events_of(PyTypeObject *cls) except -1


# From `first_owner` on, the fields of every class of event must be Python objects: see allocation.h.
cdef class Event(Object):
    """Something that may happen: it is pending, then triggered, then processed."""

    cdef Action first_action, second_action
    cdef object first_owner, second_owner, listed  # see callbacks.pxi
    cdef public object env, _value, _ok, _defused

    def __cinit__(self):
        self.listed = INLINE
        self._value = PENDING
        self._ok = UNSET
        self._defused = UNSET

    def __init__(self, env):
        event_init(self, env)

    def __repr__(self):
        return f"<{self._desc()} object at {id(self):#x}>"

    def _desc(self):
        return f"{self.__class__.__name__}()"

    @property
    def callbacks(self):
        """The functions to call when the event is processed; None afterwards."""
        return callbacks_of(self)

    @callbacks.setter
    def callbacks(self, callbacks):
        set_callbacks(self, callbacks)

    @property
    def triggered(self):
        return self._value is not PENDING

    @property
    def processed(self):
        return is_processed(self)

    @property
    def ok(self):
        return (<object>self)._ok

    @property
    def defused(self):
        """Whether a failure has been handled, and so will not stop the simulation."""
        return self._defused is not UNSET

    @defused.setter
    def defused(self, value):
        self._defused = True  # whatever the value, as in SimPy

    @property
    def value(self):
        if self._value is PENDING:
            raise AttributeError(f"Value of {self} is not yet available")
        return self._value

    def trigger(self, event):
        """Triggers this event with the outcome of another."""
        self._ok = event._ok
        self._value = event._value
        schedule(self.env, self)

    def succeed(self, value=None):
        """Triggers the event with a value, and returns the event."""
        event_succeed(self, value)
        return self

    def fail(self, exception):
        """Triggers the event with an exception, and returns the event."""
        require_pending(self)
        if not isinstance(exception, BaseException):
            raise TypeError(f"{exception} is not an exception.")
        self._ok = False
        self._value = exception
        schedule(self.env, self)
        return self

    def __and__(self, other):
        return new_condition(self.env, ALL_EVENTS, (self, other))

    def __or__(self, other):
        return new_condition(self.env, ANY_EVENTS, (self, other))


cdef inline void event_init(Event event, env) noexcept:
    event.env = env
    set_callbacks(event, INLINE)


cdef inline int require_pending(Event event) except -1:
    if event._value is not PENDING:
        raise RuntimeError(f"{event} has already been triggered")
    return 0


cdef inline int event_succeed(Event event, value) except -1:
    require_pending(event)
    event._ok = True
    event._value = value
    return schedule(event.env, event)


cdef inline bint is_event(candidate) noexcept:
    return is_own_event(candidate) or isinstance(candidate, Event)


cdef inline bint is_plain_event(event) noexcept:
    return is_own_event(event) and (<Object>event).plain


cdef inline int succeed(event) except -1:
    if is_plain_event(event):
        return event_succeed(<Event>event, None)
    event.succeed()
    return 0


cdef inline int succeed_with(event, value) except -1:
    if is_plain_event(event):
        return event_succeed(<Event>event, value)
    event.succeed(value)
    return 0


cdef inline bint is_triggered(event) except -1:
    if is_plain_event(event):
        return (<Event>event)._value is not PENDING
    return event.triggered


cdef inline bint succeeded(event) except -1:
    if is_event(event) and (<Event>event)._ok is True:
        return True
    return event._ok


cdef inline object value_of(event):
    return (<Event>event)._value if is_event(event) else event._value


cdef object copy_of_failure(failure):
    """Each receiver of a failure gets its own exception, so that their tracebacks do not mix."""
    copy = type(failure)(*failure.args)
    copy.__cause__ = failure
    return copy


cdef class Timeout(Event):
    """An event that happens after a delay."""

    cdef public object _delay

    def __init__(self, env, delay, value=None):
        timeout_init(self, env, delay, value)

    def _desc(self):
        shown = "" if self._value is None else f", value={self.value}"
        return f"{self.__class__.__name__}({(<object>self)._delay}{shown})"


cdef inline int timeout_init(Timeout timeout, env, delay, value) except -1:
    if is_negative(delay):
        raise ValueError(f"Negative delay {delay}")
    event_init(timeout, env)
    timeout._value = value
    timeout._delay = delay
    timeout._ok = True
    if is_plain_environment(env):
        return environment_schedule(<Environment>env, timeout, NORMAL, delay)
    env.schedule(timeout, <long>NORMAL, delay)
    return 0
