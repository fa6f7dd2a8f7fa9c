/* Products with many small matrices that are rows of one table. */

/* Multiply each k vectors by the first `width` columns of their matrix, whose rows are `stride`
   long; or by the transpose of these. Any `sizes` limit the rows and columns that are read. */
VECTORIZED static void multiply_each(int count, int height, int width, int stride,
                                     const double *table, const int64_t *rows,
                                     const int64_t *sizes, int k, int transposed,
                                     const double *vectors, double *products) {
  size_t given = transposed ? height : width, found = transposed ? width : height;
  for (int system = 0; system < count; system++, vectors += given * k, products += found * k) {
    const double *matrix = table + rows[system] * height * stride;
    size_t m = sizes ? (size_t)sizes[system] : found, n = sizes ? m : given;
    if (k == 1 && !transposed)
      for (size_t i = 0; i < m; i++) products[i] = dot(matrix + i * stride, vectors, n);
    else
      gemm(transposed ? "T" : "N", m, k, n, 1, matrix, stride, vectors, k, 0, products, k);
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

/* Add a dense block, with these rising rows and columns, to a CSR matrix that has room for it. */
static void add_block(int size, const int64_t *indices, const double *block, const int *starts,
                      const int *columns, double *entries) {
  for (int i = 0; i < size; i++)
    for (int j = 0, place = starts[indices[i]]; j < size; j++) {
      while (columns[place] < indices[j]) place++;
      entries[place] += *block++;
    }
}
