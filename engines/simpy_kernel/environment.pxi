# The environment: the clock, scheduling, and the loop over events.

cdef enum:
    URGENT = 0
    NORMAL = 1

cdef object NOW_NAME = intern("now"), TIMEOUT_NAME = intern("timeout"), PROCESS_NAME = intern("process")


cdef class Environment(Object):
    """Keeps the simulated time, and processes events in order."""

    cdef Calendar calendar
    cdef object time
    cdef double time_key
    cdef public object _active_proc
    cdef object bound_timeout, bound_process

    def __cinit__(self):
        self.calendar = Calendar.__new__(Calendar)
        self.time_key = NAN

    def __init__(self, initial_time=0):
        require_unchanged_classes()
        set_time(self, initial_time)
        self.calendar = Calendar.__new__(Calendar)
        self._active_proc = None
        BoundClass.bind_early(self)
        if self.plain:
            self.bound_timeout = self.timeout
            self.bound_process = self.process
        usage.environments += 1

    def __getattribute__(self, name):
        # Models ask for these at nearly every event. Names in source code are interned, so identity finds them.
        if self.plain and self.bound_process is not None:
            if name is TIMEOUT_NAME:
                return self.bound_timeout
            if name is NOW_NAME:
                return self.time
            if name is PROCESS_NAME:
                return self.bound_process
        return PyObject_GenericGetAttr(self, name)

    @property
    def now(self):
        """The simulated time."""
        if self.time is UNSET:
            return (<object>self)._now
        return self.time

    @property
    def active_process(self):
        """The process that is running, or None."""
        return (<object>self)._active_proc

    @property
    def _now(self):
        return self.time

    @_now.setter
    def _now(self, time):
        set_time(self, time)

    @property
    def _queue(self):
        make_listed(self.calendar)
        return self.calendar.entries

    @_queue.setter
    def _queue(self, entries):
        make_listed(self.calendar)
        self.calendar.entries = entries

    @property
    def _eid(self):
        make_listed(self.calendar)
        return self.calendar.counter

    @_eid.setter
    def _eid(self, counter):
        make_listed(self.calendar)
        self.calendar.counter = counter

    def schedule(self, event, priority=1, delay=0):
        """Puts `event` in the calendar, `delay` from now. On a tie the lower priority goes first."""
        if PyLong_CheckExact(priority) and -PRIORITY_LIMIT < priority < PRIORITY_LIMIT:
            environment_schedule(self, event, priority, delay)
        else:
            push_listed(self.calendar, add_times(self.time, self.time_key, delay), priority, event)

    def peek(self):
        """The time of the next event, or infinity if there is none."""
        if self.calendar.size:
            sort_held(self.calendar)
            return <object>self.calendar.heap[0].time
        if self.calendar.listed and len(self.calendar.entries):
            return self.calendar.entries[0][0]
        return values.Infinity

    def step(self):
        """Processes the next event. Raises EmptySchedule if there is none."""
        if not environment_step(self):
            raise EmptySchedule from None

    def run(self, until=None):
        """Runs until a time, until an event (whose value is returned), or until no event is left."""
        require_unchanged_classes()
        if isinstance(until, Event):
            if is_processed(until):
                return until.value
        elif until is not None:
            until = stopping_event(self, until)
        if until is not None:
            until.callbacks.append(StopSimulation.callback)
        try:
            while True:
                if not self.plain:
                    (<object>self).step()
                elif not environment_step(self):
                    break
        except StopSimulation as stop:
            return stop.args[0]
        except EmptySchedule:
            pass
        if until is not None:
            assert not until.triggered
            raise RuntimeError(f'No scheduled events left but "until" event was not triggered: {until}') from None


cdef inline int set_time(Environment env, time) except -1:
    env.time_key = key_of(time)
    env.time = time
    return 0


cdef object stopping_event(env, until):
    time = until if isinstance(until, int) else float(until)
    if time <= env.now:
        raise ValueError(f"until ({time}) must be greater than the current simulation time")
    cdef Event event = Event(env)
    event._ok = True
    event._value = None
    env.schedule(event, <long>URGENT, time - env.now)
    return event


cdef inline int environment_schedule(Environment env, event, long priority, delay) except -1:
    time = add_times(env.time, env.time_key, delay)
    return push(env.calendar, time, priority, event)


cdef inline bint environment_step(Environment env) except -1:
    """Returns False if the calendar is empty."""
    cdef Entry entry
    if env.calendar.size:
        entry = pop(env.calendar)
        event = <object>entry.event
        Py_XDECREF(entry.event)
        time = <object>entry.time
        Py_XDECREF(entry.time)
        if time is not env.time:
            set_time(env, time)
    elif env.calendar.listed:
        try:
            time, _, _, event = heappop(env.calendar.entries)
        except IndexError:
            return False
        set_time(env, time)
    else:
        return False

    if has_inline_callbacks(event):
        run_inline_callbacks(env, <Event>event)
    else:
        run_listed_callbacks(env, event)
    if not succeeded(event) and not hasattr(event, "_defused"):
        raise copy_of_failure(event._value)
    return True


cdef inline bint is_plain_environment(env) noexcept:
    return type(env) is Environment and (<Object>env).plain


cdef inline int schedule(env, event) except -1:
    if is_plain_environment(env):
        if (<Environment>env).time_key > 0:  # adding zero would change nothing
            return push((<Environment>env).calendar, (<Environment>env).time, NORMAL, event)
        return environment_schedule(<Environment>env, event, NORMAL, ZERO)
    env.schedule(event)
    return 0


cdef inline int schedule_urgently(env, event) except -1:
    if is_plain_environment(env):
        return environment_schedule(<Environment>env, event, URGENT, ZERO)
    env.schedule(event, <long>URGENT)
    return 0


cdef inline object now_of(env):
    return (<Environment>env).time if type(env) is Environment else env.now


cdef inline object active_process_of(env):
    return (<Environment>env)._active_proc if type(env) is Environment else env.active_process


cdef inline int set_active_process(env, process) except -1:
    if type(env) is Environment:
        (<Environment>env)._active_proc = process
    else:
        env._active_proc = process
    return 0
