/* Planning a nested dissection: the tree of merges, and the variables of each front. */

/* Centres that differ by less than this fraction of their extent are level. */
static const double LEVEL = 1e-6;

typedef struct {
  double along;
  int place, element;
} Entry;

/* Equal entries keep their places, so that a plan does not depend on the C library. */
static int compare_entries(const void *first, const void *second) {
  const Entry *one = first, *other = second;
  if (one->along == other->along) return one->place - other->place;
  return one->along < other->along ? -1 : 1;
}

static int compare_numbers(const void *one, const void *other) {
  return *(const int *)one - *(const int *)other;
}

/* Sort some elements across their longest extent, and return the cut that is nearest to their
   middle and not between level ones; 0 if there is none. */
static int halve(int *order, int count, const double *centres, int dim, Entry *entries) {
  int axis = 0, cut = 0;
  double longest = -1;
  for (int k = 0; k < dim; k++) {
    double least = INFINITY, most = -INFINITY;
    for (int i = 0; i < count; i++) {
      double x = centres[(size_t)order[i] * dim + k];
      least = x < least ? x : least, most = x > most ? x : most;
    }
    if (most - least > longest) longest = most - least, axis = k;
  }
  for (int i = 0; i < count; i++)
    entries[i] = (Entry){centres[(size_t)order[i] * dim + axis], i, order[i]};
  qsort(entries, count, sizeof(Entry), compare_entries);
  for (int i = 0; i < count; i++) {
    order[i] = entries[i].element;
    int is_step = i > 0 && entries[i].along - entries[i - 1].along > LEVEL * longest;
    if (is_step && abs(2 * i - count) < abs(2 * cut - count)) cut = i;
  }
  return cut;
}

/* Append the merges for a span of the order. A half with one element is taken in directly. */
static void bisect(Plan *plan, const double *centres, int dim, int leaf, int low, int high,
                   Entry *entries) {
  int count = high - low;
  int middle = low + (count > leaf ? halve(plan->order + low, count, centres, dim, entries) : 0);
  Merge merge = {.low = low, .high = high, .first_element = low, .end_element = high};
  if (middle - low > 1) {
    bisect(plan, centres, dim, leaf, low, middle, entries);
    merge.children++, merge.first_element = middle;
  }
  if (middle > low && high - middle > 1) {
    bisect(plan, centres, dim, leaf, middle, high, entries);
    merge.children++, merge.end_element = middle;
  }
  plan->merges[plan->num_merges++] = merge;
}

/* Fill in the order and the merges, of which there are no more than elements. Returns the room
   that `plan_fronts` may need for its lists. `work` has room for two doubles an element. */
static int64_t plan_tree(Plan *plan, const double *centres, int dim, int leaf, double *work) {
  int64_t room = 0;
  for (int element = 0; element < plan->num_elements; element++) plan->order[element] = element;
  bisect(plan, centres, dim, leaf, 0, plan->num_elements, (Entry *)work);
  for (const Merge *merge = plan->merges; merge < plan->merges + plan->num_merges; merge++)
    room += (int64_t)(merge->high - merge->low) * plan->element_width + plan->num_loads;
  return room;
}

/* Append those of some variables to a list that this step has not yet seen. */
static int append(int *list, int count, const int *variables, int length, int *seen, int step) {
  for (int j = 0; j < length; j++)
    if (variables[j] >= 0 && seen[variables[j]] <= step)
      seen[variables[j]] = step + 1, list[count++] = variables[j];
  return count;
}

/* Sort that list. If it is dense in its range, reading it off the marks is quicker. */
static void sort_seen(int *list, int count, const int *seen, int step, int range) {
  if (range > 32 * count) {
    qsort(list, count, sizeof(int), compare_numbers);
    return;
  }
  for (int variable = 0, j = 0; j < count; variable++)
    list[j] = variable, j += seen[variable] > step;
}

static inline int64_t larger(int64_t one, int64_t other) { return one > other ? one : other; }

/* List each front's variables, measure the plan, and return the lists' total length. An inner node
   is eliminated by the first merge that spans all its elements. `work` must be zero, with room for
   four integers a variable and one a merge. */
static int plan_fronts(Plan *plan, const _Bool *is_inner, int *variables, int *work) {
  int size = plan->num_variables, width = plan->element_width, num_pending = 0, total = 0;
  int *seen = work, *first = seen + size, *end = first + size, *outer = end + size;
  int *pending = outer + size;
  int64_t stack = 0;
  for (int place = 0; place < plan->num_elements; place++)
    for (int j = 0; j < plan->element_nodes; j++) {
      int node = plan->columns[(size_t)plan->order[place] * width + j];
      if (node < 0 || !is_inner[node]) continue;
      if (!end[node]) first[node] = place;
      end[node] = place + 1;
    }

  for (int step = 0; step < plan->num_merges; step++) {
    Merge *merge = plan->merges + step;
    int count = 0, rest = 0, *list = variables + total;
    for (int child = 0; child < merge->children; child++) {
      const Merge *part = plan->merges + pending[--num_pending];
      int length = part->width - part->inner;
      count = append(list, count, variables + part->start + part->inner, length - plan->num_loads,
                     seen, step);
      stack -= (int64_t)part->outer * length;
    }
    for (int place = merge->first_element; place < merge->end_element; place++)
      count = append(list, count, plan->columns + (size_t)plan->order[place] * width, width, seen,
                     step);
    sort_seen(list, count, seen, step, size);
    for (int j = 0; j < count; j++) {
      int variable = list[j];
      if (end[variable] && first[variable] >= merge->low && end[variable] <= merge->high)
        list[merge->inner++] = variable;
      else
        outer[rest++] = variable, merge->outer += variable < plan->num_nodes;
    }
    for (int j = plan->num_loads; j > 0; j--) outer[rest++] = size - j;
    memcpy(list + merge->inner, outer, rest * sizeof(int));
    merge->width = merge->inner + rest, merge->start = total;
    total += merge->width;
    pending[num_pending++] = step;

    stack += (int64_t)merge->outer * rest;
    plan->factor_size += (int64_t)merge->inner * rest;
    plan->inverse_size += (int64_t)merge->inner * (merge->inner + merge->outer);
    plan->stack_size = larger(plan->stack_size, stack);
    plan->front_size = larger(plan->front_size, (9LL * merge->inner + merge->outer) * merge->width);
    plan->widest = larger(plan->widest, merge->width);
  }
  return total;
}
