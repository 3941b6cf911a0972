"""An order of elimination with little fill: approximate minimum degree (Amestoy, Davis and Duff).

An eliminated node becomes an element, which stands for the clique of its neighbours. Nodes with the
same neighbours are merged, and the weight of the one that stays counts them.
"""

from libc.limits cimport INT_MAX
from libc.stdlib cimport free, qsort, realloc
from libc.string cimport memset


cdef struct Node:
    int first  # of its list: elements and then nodes, or the members of an element
    int length
    int elements  # how many entries of the list are elements
    int weight  # 0 once it is merged, eliminated or set aside
    int degree  # a bound on the weight of its neighbours; for an element, that of its members
    int outside  # for an element, the weight of its members outside the newest element
    int stamp  # the last pivot that visited it
    int mark
    int before, after  # in the list of its degree, or of its hash
    int merged, last_merged  # a linked list of the nodes merged into it


cdef struct Graph:
    Node* nodes
    int* lists
    size_t used, capacity
    int* by_degree
    int* by_hash
    int order, remaining, least, mark


cdef inline void link_by_degree(Graph* g, int i) noexcept nogil:
    cdef Node* node = g.nodes + i
    node.before, node.after = -1, g.by_degree[node.degree]
    if node.after >= 0:
        g.nodes[node.after].before = i
    g.by_degree[node.degree], g.least = i, min(g.least, node.degree)


cdef inline void unlink_by_degree(Graph* g, int i) noexcept nogil:
    cdef Node* node = g.nodes + i
    if node.after >= 0:
        g.nodes[node.after].before = node.before
    if node.before >= 0:
        g.nodes[node.before].after = node.after
    else:
        g.by_degree[node.degree] = node.after


cdef inline void merge(Graph* g, int kept, int other) noexcept nogil:
    g.nodes[g.nodes[kept].last_merged].merged = other
    g.nodes[kept].last_merged, g.nodes[other].weight = g.nodes[other].last_merged, 0


cdef inline void take_members(Graph* g, int pivot, int first, int last) noexcept nogil:
    cdef int i, k
    for k in range(first, last):
        i = g.lists[k]
        if g.nodes[i].weight and g.nodes[i].stamp != pivot:
            g.nodes[i].stamp, g.lists[g.used] = pivot, i
            g.used += 1
            unlink_by_degree(g, i)


cdef void form_element(Graph* g, int pivot) noexcept nogil:
    """Unite the pivot's neighbours. The elements that it was in are absorbed."""
    cdef Node* node = g.nodes + pivot
    cdef Node* element
    cdef int k, start = g.used
    g.remaining, node.weight = g.remaining - node.weight, 0
    for k in range(node.first, node.first + node.elements):
        element = g.nodes + g.lists[k]
        take_members(g, pivot, element.first, element.first + element.length)
        element.length = 0
    take_members(g, pivot, node.first + node.elements, node.first + node.length)
    node.first, node.length = start, g.used - start


cdef void update_member(Graph* g, int pivot, int i) noexcept nogil:
    """Shorten a member's list, bound its degree outside the new element, and hash it."""
    cdef Node* node = g.nodes + i
    cdef Node* other
    cdef int* entries = g.lists + node.first
    cdef int k, elements, kept = 0
    cdef long long degree = 0
    cdef size_t total = 0
    for k in range(node.elements):
        other = g.nodes + entries[k]
        if other.length and other.outside:
            degree, total = degree + other.outside, total + entries[k]
            entries[kept], kept = entries[k], kept + 1
        else:
            other.length = 0
    elements = kept
    for k in range(node.elements, node.length):
        other = g.nodes + entries[k]
        if other.weight and other.stamp != pivot:
            degree, total = degree + other.weight, total + entries[k]
            entries[kept], kept = entries[k], kept + 1
    if degree == 0:  # mass elimination: it causes no more fill, and goes with the pivot
        g.remaining -= node.weight
        merge(g, pivot, i)
        return
    entries[kept] = entries[elements]  # the pivot, or an element of it, has freed an entry
    entries[elements] = pivot
    node.elements, node.length, node.degree = elements + 1, kept + 1, min(node.degree, degree)
    node.before = <unsigned int> total % <unsigned int> g.order
    node.after, g.by_hash[node.before] = g.by_hash[node.before], i


cdef void merge_indistinguishable(Graph* g, int i) noexcept nogil:
    """Merge the nodes of one hash bucket that have the same adjacency lists."""
    cdef Node* node
    cdef Node* other
    cdef int j, k
    while i >= 0:
        node = g.nodes + i
        i, j = node.after, node.after if node.weight else -1
        g.mark += 1
        for k in range(node.first, node.first + (node.length if j >= 0 else 0)):
            g.nodes[g.lists[k]].mark = g.mark
        while j >= 0:
            other = g.nodes + j
            if other.weight and other.length == node.length and other.elements == node.elements:
                for k in range(other.first, other.first + other.length):
                    if g.nodes[g.lists[k]].mark != g.mark:
                        break
                else:
                    node.weight += other.weight
                    merge(g, node - g.nodes, j)
            j = other.after


cdef void eliminate_node(Graph* g, int pivot) noexcept nogil:
    form_element(g, pivot)
    cdef Node* element = g.nodes + pivot
    cdef Node* node
    cdef Node* other
    cdef int* members = g.lists + element.first
    cdef int i, k, kept = 0, size = 0
    for i in range(element.length):
        node = g.nodes + members[i]
        for k in range(node.first, node.first + node.elements):
            other = g.nodes + g.lists[k]
            if other.stamp != pivot:
                other.stamp, other.outside = pivot, other.degree
            other.outside -= node.weight
    for i in range(element.length):
        update_member(g, pivot, members[i])
    for i in range(element.length):
        node = g.nodes + members[i]
        if node.weight and g.by_hash[node.before] >= 0:
            merge_indistinguishable(g, g.by_hash[node.before])
            g.by_hash[node.before] = -1
    for i in range(element.length):
        if g.nodes[members[i]].weight:
            size, members[kept], kept = size + g.nodes[members[i]].weight, members[i], kept + 1
    for i in range(kept):
        node = g.nodes + members[i]
        node.degree = min(node.degree + size, g.remaining) - node.weight
        link_by_degree(g, members[i])
    element.length, element.degree, g.used = kept, size, element.first + kept


cdef int reserve(Graph* g, size_t more) except -1 nogil:
    cdef void* moved
    if g.used + more > g.capacity:
        g.capacity = 2 * g.used + more
        moved = realloc(g.lists, g.capacity * sizeof(int)) if g.capacity < INT_MAX else NULL
        if moved == NULL:
            with gil:
                raise MemoryError("the factors of a sparse matrix do not fit")
        g.lists = <int*> moved
    return 0


cdef int build_graph(Graph* g, const Matrix* K, double dense_from) except -1 nogil:
    """Link the nodes by K's lower triangle. Those with `dense_from` neighbours are set aside."""
    cdef Node* nodes = g.nodes
    cdef int i, j, k
    cdef size_t entries = 0
    for i in range(g.order):
        for k in range(K.starts[i], K.starts[i + 1]):
            if K.columns[k] < i:
                nodes[i].degree += 1
                nodes[K.columns[k]].degree += 1
    for i in range(g.order):
        nodes[i].weight, nodes[i].first = nodes[i].degree < dense_from, entries
        nodes[i].stamp, nodes[i].merged, nodes[i].last_merged = -1, -1, i
        entries += nodes[i].degree * nodes[i].weight
    reserve(g, 2 * (entries + g.order))
    g.used = entries
    for i in range(g.order):
        for k in range(K.starts[i], K.starts[i + 1] if nodes[i].weight else 0):
            j = K.columns[k]
            if j < i and nodes[j].weight:
                g.lists[nodes[i].first + nodes[i].length] = j
                g.lists[nodes[j].first + nodes[j].length] = i
                nodes[i].length += 1
                nodes[j].length += 1
    for i in reversed(range(g.order)):
        if nodes[i].weight:
            nodes[i].degree, g.remaining = nodes[i].length, g.remaining + 1
            link_by_degree(g, i)
    return 0


cdef int ascending(const void* a, const void* b) noexcept nogil:
    return (<const int*> a)[0] - (<const int*> b)[0]


cdef bint banded_order(const Matrix* K, int* sequence, int* place, int* after) noexcept nogil:
    """Keep the given order if it has a narrow envelope, as splines and time steps do. Say if so.

    A row that no later one refers to, such as a constraint, moves up behind its last column.
    `place` and `after` are scratch.
    """
    cdef int i, j, k, done = 0, n = K.rows
    cdef long long envelope = 0, entries = n
    for i in range(n):  # `place` is first that column, or −1 for a row that stays
        place[i] = after[i] = -1
        for k in range(K.starts[i], K.starts[i + 1]):
            if K.columns[k] < i:
                place[i], entries = max(place[i], K.columns[k]), entries + 1
                place[K.columns[k]] = -1
    for i in reversed(range(n)):
        if place[i] >= 0:
            after[i], after[place[i]] = after[place[i]], i
    for i in range(n):
        j = i if place[i] < 0 else -1
        while j >= 0:
            sequence[done], done, j = j, done + 1, after[j]
    for i in range(n):
        place[sequence[i]] = after[i] = i
    for i in range(n):
        for k in range(K.starts[i], K.starts[i + 1]):
            j = max(place[i], place[K.columns[k]])
            after[j] = min(after[j], place[i], place[K.columns[k]])
    for i in range(n):
        envelope += i - after[i]
    return envelope <= entries


cdef int minimum_degree(
    const Matrix* K, double dense_from, int* sequence, double most_flops, double deadline
) except -1 nogil:
    """Order the rows of a sparse symmetric matrix. The dense ones come last.

    Return False at the deadline, or once the factors are known to need over `most_flops`.
    """
    cdef double members, flops = 0.0, visited = 0.0
    cdef Graph g
    cdef size_t order = K.rows, size = (order + 1) * sizeof(int)
    cdef Workspace space = empty_workspace()
    cdef int i, first, done = 0
    memset(&g, 0, sizeof(Graph))
    try:
        g.order, g.nodes = order, <Node*> take_zeros(&space, order * sizeof(Node))
        g.by_degree = <int*> memset(take_bytes(&space, size), 0xFF, size)
        g.by_hash = <int*> memset(take_bytes(&space, size), 0xFF, size)
        build_graph(&g, K, dense_from)
        done = g.remaining
        for i in range(g.order):
            if not g.nodes[i].weight:
                sequence[done], done = i, done + 1
        done = 0
        while g.remaining:
            while g.by_degree[g.least] < 0:
                g.least += 1
            i = g.by_degree[g.least]
            unlink_by_degree(&g, i)
            reserve(&g, g.remaining)
            eliminate_node(&g, i)
            members = g.nodes[i].degree  # which now form a clique
            flops, visited = flops + members * members, visited + 20.0 * (1 + g.nodes[i].length)
            if max(flops, members * members * members / 3.0) > most_flops:
                return False
            if visited > WORK_BETWEEN_POLLS / 10.0:
                if must_stop(deadline):
                    return False
                visited = 0.0
            first = done
            while i >= 0:
                sequence[done], done, i = i, done + 1, g.nodes[i].merged
            # These cause the same fill in any order. The given one keeps the blocks of a matrix
            # together.
            qsort(sequence + first, done - first, sizeof(int), ascending)
    finally:
        free_workspace(&space)
        free(g.lists)
    return True
