/* Nested dissection: halve a set of cells again and again, across as few facets as possible. */
#include <stdint.h>
#include <string.h>

/* Parts with no more cells than this are too small to bend. */
enum { FEW_CELLS = 48 };

/* The part that is being cut is the range [low, high) of each list. */
typedef struct {
    int64_t num_cells, degree, num_lists, leaf_size, num_nodes;
    const int32_t *neighbours; /* degree per cell; num_cells where there is none */
    int32_t *lists;            /* the cells, sorted along each of several directions */
    int32_t *queue;            /* one more list, made by a search through the neighbours */
    int32_t *position;         /* a place of each cell within its part; -1 for "none" */
    int32_t *side;             /* 0 or 1 for each cell of the part */
    int32_t *subtree;          /* the result: the first node of each node's subtree */
} Dissection;

typedef struct {
    double cost;
    const int32_t *list;
    int64_t at;
} Cut;

static inline int in_part(const Dissection *d, int32_t cell, int64_t low, int64_t high)
{
    return (uint64_t)(d->position[cell] - low) < (uint64_t)(high - low);
}

static void set_positions(Dissection *d, const int32_t *list, int64_t low, int64_t high)
{
    for (int64_t i = low; i < high; i++) d->position[list[i]] = (int32_t)i;
}

/* Try every place in a list. The cost is facets / (t (1 - t)) at the share t. */
static void try_cuts(Dissection *d, const int32_t *list, int64_t low, int64_t high, Cut *best)
{
    int64_t least = (high - low + 4) / 5, facets = 0;
    set_positions(d, list, low, high);
    for (int64_t at = low + 1; at <= high - least; at++) {
        const int32_t *around = d->neighbours + list[at - 1] * d->degree;
        for (int64_t j = 0; j < d->degree; j++) {
            uint64_t other = (uint64_t)(d->position[around[j]] - low);
            facets += (other < (uint64_t)(high - low)) - 2 * (other < (uint64_t)(at - low));
        }
        if (at - low < least) continue;
        double balance = (double)(at - low) * (double)(high - at), size = (double)facets + 0.1;
        if (size < best->cost * balance) *best = (Cut){size / balance, list, at};
    }
}

/* List the part by distance from a cell, piece after piece. This follows bends and thin layers. */
static void breadth_first(Dissection *d, int32_t start, int64_t low, int64_t high)
{
    int64_t end = low, unseen = low;
    for (int64_t i = low; i < high; i++) d->side[d->lists[i]] = 0;
    for (int64_t next = low; next < high; next++) {
        if (next == end) {
            while (d->side[start]) start = d->lists[unseen++];
            d->side[d->queue[end++] = start] = 1;
        }
        const int32_t *around = d->neighbours + d->queue[next] * d->degree;
        for (int64_t j = 0; j < d->degree; j++)
            if (in_part(d, around[j], low, high) && !d->side[around[j]])
                d->side[d->queue[end++] = around[j]] = 1;
    }
}

/* Move cells that have most of their neighbours across the cut; return where the cut then is. */
static int64_t smooth(Dissection *d, const Cut *cut, int64_t low, int64_t high)
{
    int64_t count[2] = {cut->at - low, high - cut->at}, least = (high - low + 7) / 8;
    for (int64_t i = low; i < high; i++) d->side[cut->list[i]] = i >= cut->at;
    for (int64_t i = low; i < high; i++) {
        int32_t cell = cut->list[i], own = d->side[cell], gain = 0;
        const int32_t *around = d->neighbours + cell * d->degree;
        for (int64_t j = 0; j < d->degree; j++)
            gain += in_part(d, around[j], low, high) * (2 * (d->side[around[j]] ^ own) - 1);
        if (gain > 0 && count[own] > least) {
            d->side[cell] = 1 - own;
            count[own]--;
            count[1 - own]++;
        }
    }
    return low + count[0];
}

/* Bring side 0 to the front of every list, and keep the order within each side. */
static void separate(Dissection *d, int64_t low, int64_t middle, int64_t high)
{
    for (int64_t l = 0; l < d->num_lists; l++) {
        int32_t *list = d->lists + l * d->num_cells;
        int64_t left = low, right = middle;
        for (int64_t i = low; i < high; i++) {
            int64_t side = d->side[list[i]];
            d->queue[side ? right : left] = list[i];
            right += side;
            left += 1 - side;
        }
        memcpy(list + low, d->queue + low, (size_t)(high - low) * sizeof *list);
    }
    set_positions(d, d->lists, low, high);
}

static void split(Dissection *d, int64_t low, int64_t high)
{
    int32_t first = (int32_t)d->num_nodes;
    if (high - low <= d->leaf_size) {
        for (int64_t i = low; i < high; i++, d->num_nodes++)
            d->subtree[d->num_nodes] = (int32_t)d->num_nodes;
    } else {
        Cut best = {1e30, d->lists, (low + high) / 2};
        for (int64_t l = 0; l < d->num_lists; l++)
            try_cuts(d, d->lists + l * d->num_cells, low, high, &best);
        if (high - low > FEW_CELLS) {
            breadth_first(d, d->lists[low], low, high);
            breadth_first(d, d->queue[high - 1], low, high);
            try_cuts(d, d->queue, low, high, &best);
        }
        int64_t middle = smooth(d, &best, low, high);
        separate(d, low, middle, high);
        split(d, low, middle);
        split(d, middle, high);
    }
    if (high - low > 1) d->subtree[d->num_nodes++] = first;
}

/* Build the tree, and return its number of nodes. The first list ends up as its leaves in order.
 * work has 3 (num_cells + 1) zeros, and subtree room for 2 num_cells nodes. */
int64_t dissect(int64_t num_cells, int64_t degree, const int32_t *neighbours, int64_t num_lists,
                int32_t *lists, int64_t leaf_size, int32_t *work, int32_t *subtree)
{
    int64_t stride = num_cells + 1;
    Dissection d = {num_cells, degree, num_lists, leaf_size,         0,      neighbours,
                    lists,     work,   work + stride, work + 2 * stride, subtree};
    d.position[num_cells] = -1;
    split(&d, 0, num_cells);
    return d.num_nodes;
}
