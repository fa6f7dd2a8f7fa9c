/* Element tensors of the fine cells within `count` coarse ones, by the kernels that FFCx wrote. */

typedef void Kernel(double *, const double *, const double *, const double *, const int *,
                    const uint8_t *, void *);

static void tabulate(uintptr_t kernel, int count, int num_cells, int num_nodes, int vertices,
                     const int *cells, const double *points, const double *samples,
                     int sample_size, const double *constants, double *tensors, int tensor_size) {
  double corners[8 * 3];
  for (int coarse = 0; coarse < count; coarse++, points += 3 * (size_t)num_nodes)
    for (size_t cell = 0; cell < (size_t)num_cells; cell++) {
      for (int i = 0; i < vertices; i++)
        memcpy(corners + 3 * i, points + 3 * (size_t)cells[cell * vertices + i],
               3 * sizeof(double));
      ((Kernel *)kernel)(tensors, samples, constants, corners, NULL, NULL, NULL);
      tensors += tensor_size, samples += sample_size;
    }
}

/* Turn the loads of each fine cell's m polynomials into the nodal loads of the coarse cell's. */
VECTORIZED static void add_loads(int count, int num_cells, int num_nodes, int vertices,
                                 const int *cells, int m, const double *tensors,
                                 const double *restrictions, double *loads) {
  for (int coarse = 0; coarse < count; coarse++, loads += (size_t)num_nodes * m)
    for (size_t cell = 0; cell < (size_t)num_cells; cell++)
      for (int i = 0; i < vertices; i++, tensors += m)
        for (int j = 0; j < m; j++)
          loads[(size_t)cells[cell * vertices + i] * m + j] +=
              dot(tensors, restrictions + (cell * m + j) * m, m);
}

/* Add up a vector of the broken space to blocks, which must be zero. */
static void gather_shares(int count, int num_cells, int num_nodes, int vertices, const int *cells,
                          const int *children, const int *dofs, const double *vector,
                          double *blocks) {
  for (int coarse = 0; coarse < count; coarse++, blocks += num_nodes)
    for (size_t cell = 0; cell < (size_t)num_cells; cell++) {
      const int *own = dofs + (size_t)*children++ * vertices;
      for (int i = 0; i < vertices; i++) blocks[cells[cell * vertices + i]] += vector[own[i]];
    }
}
