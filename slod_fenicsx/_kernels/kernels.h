/* What Python sees of the kernels. All arrays are dense and stored by rows. */

/* One step of a dissection, which spans the elements from place `low` to `high` of the order: add
   up some of them and the remainders of the last `children` steps in a front, and eliminate its
   `inner` nodes. The front's columns are the `width` variables from `start` on: those nodes, then
   `outer` others, then sources, and the loads last. */
typedef struct {
  int low, high, children, first_element, end_element;
  int inner, outer, width, start;
} Merge;

/* Variables are numbered as nodes, sources, loads. `columns` names those of each element, with -1
   for a node whose value is zero; its first `element_nodes` columns are its rows too. The last
   five members count the doubles of all factors, of all inverses, of the pending remainders, of a
   front with its scratch, and of a front's row. */
typedef struct {
  int num_nodes, num_variables, num_loads;
  int num_elements, element_nodes, element_width;
  int *order, *columns, *variables;
  Merge *merges;
  int num_merges;
  int64_t factor_size, inverse_size, stack_size, front_size, widest;
} Plan;

/* Systems with one plan and no kept nodes, as `LocalSolves` describes them. */
typedef struct {
  const Plan *plan;
  int count;
  const double *factors, *inverses;
  const int64_t *rows, *places;
  const double *before, *after;
} Systems;

/* The factors of a front, as frontal.py describes them. The pivots alone are stored by columns. */
typedef struct {
  int size, below, beside;
  const int64_t *rows, *columns, *lower_rows, *upper_columns;
  const double *pivots, *lower, *upper;
} Front;

/* The functions. Only cffi reads on from here: in C they are static, so that the library exports
   no name that another one, such as MKL, may have too. */

void use_gemm(uintptr_t address);

int64_t plan_tree(Plan *plan, const double *centres, int dim, int leaf, double *work);
int plan_fronts(Plan *plan, const _Bool *is_inner, int *variables, int *work);

int eliminate(const Plan *plan, const double *table, const int64_t *rows, const double *loads,
              double *factors, double *inverses, double *remainder, double *work, int *places);
void substitute(const Plan *plan, const double *inverses, const int64_t *rows, int count, int k,
                int transposed, double *values, double *work);
void expand(const Plan *plan, const double *factors, const int64_t *rows, int count, int k,
            int transposed, double *values, double *work);
void add_solutions(int count, const Systems *groups, int k, int transposed, const double *loads,
                   double *sums, double *work);
void respond(const Plan *plan, const double *factors, const double *sizes, double *values,
             double *work);
void multiply(const Plan *plan, const int *nodes, const double *table, const int64_t *rows,
              const int *wanted, int k, const double *values, double *products, double *work,
              int *live);

void find_extremes(int count, const int64_t *starts, const int *indices, const int64_t *labels,
                   int64_t *least, int64_t *greatest);
void mark_indices(int count, const int64_t *lines, const int64_t *starts, const int *indices,
                  _Bool *marks);
void add_lines(int count, const int64_t *lines, const int64_t *starts, const int *indices,
               const double *entries, const int64_t *line_offsets, const int64_t *offsets,
               double *front);
void add_dense(int height, int width, const double *block, const int64_t *row_offsets,
               const int64_t *offsets, double *front);
void solve_fronts(int count, const Front *fronts, double *load, double *solution, double *work);

void multiply_each(int count, int height, int width, int stride, const double *table,
                   const int64_t *rows, const int64_t *sizes, int k, int transposed,
                   const double *vectors, double *products);
void add_block(int size, const int64_t *indices, const double *block, const int *starts,
               const int *columns, double *entries);
void test_pieces(int count, const int64_t *starts, const int64_t *functions, const int64_t *pieces,
                 int width, int stride, const double *table, const double *loads, double *products);

void tabulate(uintptr_t kernel, int count, int num_cells, int num_nodes, int vertices,
              const int *cells, const double *points, const double *samples, int sample_size,
              const double *constants, double *tensors, int tensor_size);
void gather_shares(int count, int num_cells, int num_nodes, int vertices, const int *cells,
                   const int *children, const int *dofs, const double *vector, double *blocks);
void add_loads(int count, int num_cells, int num_nodes, int vertices, const int *cells, int m,
               const double *tensors, const double *restrictions, double *loads);
