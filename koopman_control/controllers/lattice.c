/* The designs around the references. Node i lies at nominal + spacing sinh(c i) / c. */

enum { CORNERS = 1 << NR };

typedef struct {
    int node[CORNERS];
    double weight[CORNERS]; /* they sum to 1, or are NaN if no design is near */
} blend;

static blend blend_at(const double *references, const int *exists)
{
    const double c = ${widening};
    double shares[NR] = {0}, total = 0;
    int cells[NR] = {0};
    blend found;
    for (int i = 0; i < NR; i++) {
        const int first = lattice_extent[2 * i], last = lattice_extent[2 * i + 1];
        const double widened = c * (references[i] - lattice_nominal[i]) / lattice_spacing[i];
        const double below = fmin(fmax(floor(asinh(widened) / c), first), last - 1);
        const double low = sinh(c * below), high = sinh(c * (below + 1));
        shares[i] = fmin(fmax((widened - low) / (high - low), 0), 1);
        cells[i] = (int)below - first;
    }
    for (int corner = 0; corner < CORNERS; corner++) {
        double weight = 1;
        int node = 0;
        for (int i = 0; i < NR; i++) {
            const int is_upper = (corner >> i) & 1;
            weight *= is_upper ? shares[i] : 1 - shares[i];
            node *= lattice_extent[2 * i + 1] - lattice_extent[2 * i] + 1;
            node += cells[i] + is_upper;
        }
        found.node[corner] = node;
        found.weight[corner] = exists[node] ? weight : 0;
        total += found.weight[corner];
    }
    for (int corner = 0; corner < CORNERS; corner++) found.weight[corner] /= total;
    return found;
}
