# cython: language_level=3, binding=False, auto_pickle=False, always_allow_keywords=True, annotation_typing=False
# cython: embedsignature=True, embedsignature.format=clinic
"""SimPy's environment, events and resources as extension types, in one module so that they call each other in C.

One rule keeps the bits the same. An object is *plain* while its class is one of ours and none of its methods has been
replaced on the instance. Only a plain object is called through C functions. Any other is called by name, with the
arguments that SimPy passes, so overrides and patches see what they would see there.

The C function `type_verb` is the body of the method `Type.verb`. A function with no such prefix, such as `succeed`,
takes any object and chooses between the two ways to call it.
"""

cimport cython
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_CheckExact
from cpython.list cimport PyList_Append, PyList_CheckExact, PyList_GET_ITEM, PyList_GET_SIZE
from cpython.long cimport PyLong_AsLongLongAndOverflow, PyLong_CheckExact
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cpython.number cimport PyNumber_Add
from cpython.object cimport Py_TYPE, PyObject, PyObject_GenericGetAttr, PyTypeObject, visitproc
from cpython.ref cimport Py_DECREF, Py_INCREF, Py_XDECREF
from cpython.tuple cimport PyTuple_CheckExact, PyTuple_GET_ITEM, PyTuple_GET_SIZE
from cpython.type cimport PyType_IsSubtype
from libc.math cimport NAN, isfinite, isnan
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

import copyreg
import itertools
from heapq import heappop, heappush
from operator import attrgetter
from types import GenericAlias, GetSetDescriptorType, MethodDescriptorType, MethodType
from typing import Generic

import numpy

from engines.simpy_kernel import values
from engines.simpy_kernel.counts import refusal, usage

cdef object Interrupt = None, stock_signature = None
# The two ways in which SimPy 4.1.2 behaves differently from 4.1.1.
cdef bint keeps_callbacks_after_stop = True
cdef bint preempts_first_of_equals = True


def follow(release, interrupt, signature_of):
    """Says which release of SimPy to behave as, and gives its Interrupt class and a way to its classes' signatures."""
    global Interrupt, stock_signature, keeps_callbacks_after_stop, preempts_first_of_equals
    Interrupt = interrupt
    stock_signature = signature_of
    keeps_callbacks_after_stop = preempts_first_of_equals = release != "4.1.1"


include "objects.pxi"
include "class_changes.pxi"
include "times.pxi"
include "calendar.pxi"
include "callbacks.pxi"
include "environment.pxi"
include "events.pxi"
include "processes.pxi"
include "conditions.pxi"
include "queues.pxi"
include "resources.pxi"
include "stores.pxi"
include "classes.pxi"
