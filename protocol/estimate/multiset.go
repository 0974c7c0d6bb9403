package estimate

import "container/heap"

// multiset counts values and knows the first of them in some order. Reading it
// takes constant time, and a change is logarithmic in the distinct values.
type multiset[T comparable] struct {
	byValue map[T]*counted[T]
	heap    countedHeap[T]
}

type counted[T any] struct {
	value T
	count int64
	at    int // in the heap
}

func newMultiset[T comparable](before func(a, b T) bool) *multiset[T] {
	return &multiset[T]{byValue: map[T]*counted[T]{}, heap: countedHeap[T]{before: before}}
}

// change adds a value (sign 1), or removes one that was added (sign −1).
func (m *multiset[T]) change(value T, sign int64) {
	c := m.byValue[value]
	if c == nil {
		c = &counted[T]{value: value}
		m.byValue[value] = c
		heap.Push(&m.heap, c)
	}
	c.count += sign
	if c.count == 0 {
		delete(m.byValue, value)
		heap.Remove(&m.heap, c.at)
	}
}

func (m *multiset[T]) empty() bool { return len(m.byValue) == 0 }

// first returns the zero value if the multiset is empty.
func (m *multiset[T]) first() (value T) {
	if m.empty() {
		return value
	}
	return m.heap.items[0].value
}

// countedHeap is a heap.Interface.
type countedHeap[T any] struct {
	items  []*counted[T]
	before func(a, b T) bool
}

func (h *countedHeap[T]) Len() int           { return len(h.items) }
func (h *countedHeap[T]) Less(i, j int) bool { return h.before(h.items[i].value, h.items[j].value) }

func (h *countedHeap[T]) Swap(i, j int) {
	h.items[i], h.items[j] = h.items[j], h.items[i]
	h.items[i].at, h.items[j].at = i, j
}

func (h *countedHeap[T]) Push(item any) {
	c, _ := item.(*counted[T])
	c.at = len(h.items)
	h.items = append(h.items, c)
}

func (h *countedHeap[T]) Pop() any {
	last := h.items[len(h.items)-1]
	h.items = h.items[:len(h.items)-1]
	return last
}
