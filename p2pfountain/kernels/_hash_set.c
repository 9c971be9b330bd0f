/* A set with open addressing and linear probing. */
#include "_coding.h"

int hash_set_add(HashSet *set, uint64_t value)
{
    const size_t mask = set->slot_count - 1;
    size_t slot = (size_t)value & mask;

    if (!value) {
        const int is_new = !set->has_zero;
        set->has_zero = 1;
        return is_new;
    }
    for (; set->slots[slot]; slot = (slot + 1) & mask)
        if (set->slots[slot] == value)
            return 0;
    set->slots[slot] = value;
    return 1;
}

int hash_set_reserve(HashSet *set, size_t count)
{
    HashSet larger = {NULL, 16, set->has_zero};

    if (count < set->slot_count / 4 * 3)
        return 0;
    while (count >= larger.slot_count / 4 * 3)
        larger.slot_count *= 2;
    if (!(larger.slots = calloc(larger.slot_count, sizeof *larger.slots)))
        return -1;
    for (size_t slot = 0; slot < set->slot_count; slot++)
        if (set->slots[slot])
            hash_set_add(&larger, set->slots[slot]);
    free(set->slots);
    *set = larger;
    return 0;
}
