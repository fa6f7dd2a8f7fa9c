/* Products with many small matrices that are rows of one table. */

/* Multiply each vector by the first `width` columns of its matrix, whose rows are `stride` long. */
VECTORIZED static void multiply_each(int count, int height, int width, int stride,
                                     const double *table, const int64_t *rows,
                                     const double *vectors, double *products) {
  for (int k = 0; k < count; k++, vectors += width) {
    const double *matrix = table + rows[k] * height * stride;
    for (int i = 0; i < height; i++, matrix += stride) *products++ = dot(matrix, vectors, width);
  }
}

/* Add to each basis function the products of its pieces with the loads on `count` cells. */
VECTORIZED static void test_pieces(int count, const int64_t *starts, const int64_t *functions,
                                   const int64_t *pieces, int width, int stride,
                                   const double *table, const double *loads, double *products) {
  for (int cell = 0; cell < count; cell++, loads += width) {
    int first = 0;
    while (first < width && loads[first] == 0) first++;
    for (int64_t entry = starts[cell]; first < width && entry < starts[cell + 1]; entry++)
      products[functions[entry]] += dot(table + pieces[entry] * stride, loads, width);
  }
}

/* Add the products with square matrices that share one pattern, or with their transposes. */
static void multiply_sparse(int count, int size, const int *starts, const int *columns,
                            const double *table, const int64_t *rows, int transposed,
                            const double *vectors, double *products) {
  for (int k = 0; k < count; k++, vectors += size, products += size) {
    const double *entries = table + rows[k] * starts[size];
    int first = 0;
    while (first < size && vectors[first] == 0) first++;
    for (int i = 0; i < size && first < size; i++) {
      double sum = 0;
      for (int j = starts[i]; j < starts[i + 1]; j++)
        if (transposed)
          products[columns[j]] += entries[j] * vectors[i];
        else
          sum += entries[j] * vectors[columns[j]];
      products[i] += sum;
    }
  }
}

/* Add a dense block, with these rising rows and columns, to a CSR matrix that has room for it. */
static void add_block(int size, const int64_t *indices, const double *block, const int *starts,
                      const int *columns, double *entries) {
  for (int i = 0; i < size; i++)
    for (int j = 0, place = starts[indices[i]]; j < size; j++) {
      while (columns[place] < indices[j]) place++;
      entries[place] += *block++;
    }
}
