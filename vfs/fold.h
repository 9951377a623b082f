/*
 * Comparing names as Windows does: each code point in its simple upper case. In a name that is not
 * UTF-8, only ASCII letters have a case. Names are at most NAME_MAX bytes long.
 */
#ifndef VFS_FOLD_H
#define VFS_FOLD_H

#include <stdbool.h>
#include <stdint.h>

bool same_but_for_case(const char *a, const char *b);

/* But for case and Unicode normal form. */
bool same_but_for_form(const char *a, const char *b);

/* Equal for names that are the same in either sense. */
uint64_t code_of_any_form(const char *name, uint64_t seed);

#endif
