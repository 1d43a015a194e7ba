/* The symbolic factorisation: which node eliminates each unknown, and the rows of each front. */
#include <string.h>

#include "fronts.h"

/* parent[v] for every node, with num_nodes above the root, and the depth of v. */
void find_parents(int64_t num_nodes, const int32_t *subtree, int32_t *parent, int32_t *depth)
{
    for (int64_t node = num_nodes - 1; node >= 0; node--) {
        if (node == num_nodes - 1) parent[node] = (int32_t)num_nodes, depth[node] = 0;
        for (int64_t child = node - 1; child >= subtree[node]; child = subtree[child] - 1)
            parent[child] = (int32_t)node, depth[child] = depth[node] + 1;
    }
}

/* The home of a dof is the lowest node that holds all its cells. On entry, home is -1 for the
 * dofs to place and num_nodes for those that no front may eliminate. */
void find_homes(const Fronts *f, const int32_t *parent, int32_t *home)
{
    for (int64_t node = 0; node < f->num_nodes; node++) {
        if (f->subtree[node] != node) continue;
        const int32_t *dofs = f->dofs + f->cell[node] * f->cell_size;
        for (int64_t i = 0; i < f->cell_size; i++) {
            if (dofs[i] < 0) continue;
            int32_t *at = home + dofs[i];
            if (*at < 0) *at = (int32_t)node;
            while (*at < node) *at = parent[*at];
        }
    }
}

/* Replace the cells' dofs by unknowns. A dof with number -1 takes the next number of its group.
 * Going through the cells in order keeps the rows of a child together in its parent. */
void number_unknowns(int64_t size, int32_t *dofs, const int32_t *group, int32_t *next,
                     int32_t *number)
{
    for (int64_t i = 0; i < size; i++) {
        if (dofs[i] < 0) continue;
        if (number[dofs[i]] < 0) number[dofs[i]] = next[group[dofs[i]]]++;
        dofs[i] = number[dofs[i]];
    }
}

/* The unknowns of a cell from `least` on, in increasing order. Returns their count. */
static int64_t sorted_rows(const int32_t *dofs, int64_t size, int32_t least, int32_t *out)
{
    int64_t count = 0;
    for (int64_t i = 0; i < size; i++) {
        if (dofs[i] < least) continue;
        int64_t at = count++;
        for (; at > 0 && out[at - 1] > dofs[i]; at--) out[at] = out[at - 1];
        out[at] = dofs[i];
    }
    return count;
}

/* The union of two increasing lists. Returns its length. */
static int64_t merge(const int32_t *a, int64_t na, const int32_t *b, int64_t nb, int32_t *out)
{
    int64_t i = 0, j = 0, count = 0;
    while (i < na && j < nb) {
        int32_t x = a[i], y = b[j];
        out[count++] = x < y ? x : y;
        i += x <= y;
        j += y <= x;
    }
    while (i < na) out[count++] = a[i++];
    while (j < nb) out[count++] = b[j++];
    return count;
}

/* Fill row_start and rows, which has room for `capacity` entries. work holds one per unknown. */
int find_rows(const Fronts *f, int64_t *row_start, int32_t *rows, int64_t capacity, int32_t *work)
{
    row_start[0] = 0;
    for (int64_t node = 0; node < f->num_nodes; node++) {
        int32_t least = f->first[2 * node + 2], *own = rows + row_start[node];
        int64_t count = 0, room = capacity - row_start[node];
        if (f->subtree[node] == node) {
            if (f->cell_size > room) return NO_ROOM;
            const int32_t *dofs = f->dofs + f->cell[node] * f->cell_size;
            int64_t present = 0;
            for (int64_t i = 0; i < f->cell_size; i++) present += dofs[i] >= 0;
            count = sorted_rows(dofs, f->cell_size, least, own);
            if (count + num_pivots(f, node) != present) return REPEATED;
            for (int64_t i = 1; i < count; i++)
                if (own[i] == own[i - 1]) return REPEATED;
        }
        for (int64_t child = node - 1; child >= f->subtree[node]; child = f->subtree[child] - 1) {
            int64_t from = row_start[child], to = row_start[child + 1];
            while (from < to && rows[from] < least) from++;
            count = merge(own, count, rows + from, to - from, work);
            if (count > room) return NO_ROOM;
            memcpy(own, work, (size_t)count * sizeof *own);
        }
        row_start[node + 1] = row_start[node] + count;
    }
    return DONE;
}

/* Place the update matrices on two stacks, for even and for odd depth, so that none must move.
 * start is relative to the node's own stack; peak receives the two stacks' sizes. */
void place_updates(const Fronts *f, const int32_t *depth, int64_t *start, int64_t *peak)
{
    int64_t top[2] = {0, 0};
    peak[0] = peak[1] = 0;
    for (int64_t node = 0; node < f->num_nodes; node++) {
        int64_t k = num_pivots(f, node), m = num_rows(f, node), own = depth[node] % 2;
        start[node] = top[own];
        top[own] += f->sides == 1 ? m * m : square_step(k, m) * (2 * k + m) + 8;
        if (top[own] > peak[own]) peak[own] = top[own];
        for (int64_t child = node - 1; child >= f->subtree[node]; child = f->subtree[child] - 1)
            top[1 - own] = start[child];
    }
}
