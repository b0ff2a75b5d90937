// A test double of Samsung's KV API v1.6, as the build for the kernel driver behaves.
//
// It shares no declaration with the package: it reads every structure by its offsets on 64-bit Linux. It completes
// commands late, out of order and on one thread, and it aborts on any use that would harm the real library.
//
// A drive is named by a regular file, which sets it up with words such as "capacity=4096 leftovers=16 space=name".
// With "noexist" the kernel refuses every Exist, and with "autoclose" an iterator goes once it has reached its end.
// Its pairs and iterators outlive a close. Keys that start with "ctl" control it:
//
//   ctlS + byte   submitting a command fails with that result code
//   ctlC + byte   the command completes with that result code
//   ctlH + byte   as a store: complete nothing more until that many commands are in flight
//   ctlI          as a retrieve: one byte, the number of open iterators
//
// It has these faults of the library. A refused Exist counts as submitted, and never completes. Opening a key space
// waits for an Exist. Creating, opening and closing one each store a record. The drive's status for an iterator that
// is gone, 0x390, comes out as SYS_IO.

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define AT(type, base, offset) (*(type *)((char *)(base) + (offset)))
#define REQUIRE(condition) \
	do { \
		if (!(condition)) { \
			fprintf(stderr, "KV API double: misuse, line %d: %s\n", __LINE__, #condition); \
			abort(); \
		} \
	} while (0)

enum { DEPTH = 64, HANDLES = 16, BUCKETS = 4099, BATCH = 32768, MAX_VALUE = 2 << 20, MIN_CHARGE = 1024 };
enum { DELETE = 1, EXIST = 3, RETRIEVE = 7, STORE = 8 };

typedef struct pair {
	struct pair *next;
	uint32_t key_length, length;
	uint8_t key[255], value[];
} pair;

typedef struct {
	int operation, option;
	void *key, *data, *cookie1, *cookie2;
	void (*callback)(void *);
} command;

typedef struct {
	bool open;
	uint8_t filter[8];
	int bucket;
} iterator;

typedef struct drive {
	struct drive *next;
	char path[256], space[256];
	bool open, space_open, no_exist, auto_close;
	pthread_t thread;

	pthread_mutex_t mu;
	pthread_cond_t wake;
	command queue[DEPTH];
	int queued, hold;
	unsigned turn;
	uint64_t capacity, used;
	pair *buckets[BUCKETS];
	iterator iterators[HANDLES + 1];
} drive;

static drive *drives;

// Opening and closing must overlap no other call.
static pthread_rwlock_t overlap = PTHREAD_RWLOCK_INITIALIZER;
static void leave(int *unused) { (void)unused, pthread_rwlock_unlock(&overlap); }
#define ENTER(lock) \
	REQUIRE(lock(&overlap) == 0); \
	__attribute__((cleanup(leave))) int entered = 0
#define ALONE ENTER(pthread_rwlock_trywrlock)
#define SHARED ENTER(pthread_rwlock_tryrdlock)

static void unlock(drive **d) { pthread_mutex_unlock(&(*d)->mu); }
#define LOCK(d) \
	pthread_mutex_lock(&(d)->mu); \
	__attribute__((cleanup(unlock))) drive *locked = (d)

static uint8_t *key_bytes(void *key) { return AT(uint8_t *, key, 0); }
static uint16_t key_length(void *key) { return AT(uint16_t, key, 8); }
static uint64_t charge(uint32_t length) { return length < MIN_CHARGE ? MIN_CHARGE : length; }

// control returns the byte that follows a control word, or -1 if key is not that word.
static int control(void *key, const char *word) {
	if (memcmp(key_bytes(key), word, 4) != 0) return -1;
	return key_length(key) > 4 ? key_bytes(key)[4] : 0;
}

static pair **find(drive *d, void *key) {
	uint32_t hash = 0;
	for (int i = 0; i < key_length(key); i++) hash = hash * 131 + key_bytes(key)[i];
	pair **p = &d->buckets[hash % BUCKETS];
	while (*p && ((*p)->key_length != key_length(key) || memcmp((*p)->key, key_bytes(key), key_length(key))))
		p = &(*p)->next;
	return p;
}

static void erase(drive *d, pair **p) {
	pair *old = *p;
	if (!old) return;
	d->used -= charge(old->length);
	*p = old->next;
	free(old);
}

// A drive writes a record beside the one that it replaces, so even an overwrite needs room.
static bool fits(drive *d, uint32_t length) { return d->used + charge(length) <= d->capacity; }

static int store_space_record(drive *d) {
	LOCK(d);
	return fits(d, 0) ? 0 : 0x02;
}

static int store(drive *d, command *c, pair **p) {
	uint32_t length = AT(uint32_t, c->data, 8);
	if (*p && c->option == 2) return 0x17;
	if (!fits(d, length)) return 0x02;
	erase(d, p);
	pair *fresh = malloc(sizeof(pair) + length);
	*fresh = (pair){.next = *p, .key_length = key_length(c->key), .length = length};
	memcpy(fresh->key, key_bytes(c->key), fresh->key_length);
	if (length) memcpy(fresh->value, AT(void *, c->data, 0), length);
	d->used += charge(length);
	*p = fresh;
	return 0;
}

static int reply(void *value, const void *bytes, uint32_t size) {
	uint32_t room = AT(uint32_t, value, 8), copied = size < room ? size : room;
	memcpy(AT(void *, value, 0), bytes, copied);
	AT(uint32_t, value, 8) = copied;
	AT(uint32_t, value, 12) = size;
	return size > room ? 0x01 : 0;
}

static int execute(drive *d, command *c) {
	if (control(c->key, "ctlC") >= 0) return control(c->key, "ctlC");
	if (control(c->key, "ctlH") >= 0) return d->hold = control(c->key, "ctlH"), 0;
	if (control(c->key, "ctlI") >= 0) {
		uint8_t open = 0;
		for (int i = 1; i <= HANDLES; i++) open += d->iterators[i].open;
		return reply(c->data, &open, 1);
	}
	pair **p = find(d, c->key);
	switch (c->operation) {
	case STORE:
		return store(d, c, p);
	case RETRIEVE:
		if (*p) return reply(c->data, (*p)->value, (*p)->length);
		return AT(uint32_t, c->data, 12) > AT(uint32_t, c->data, 8) ? 0x01 : 0x10; // a stale size misleads
	case DELETE:
		if (!*p && c->option) return 0x10;
		return erase(d, p), 0;
	default:
		return AT(uint8_t *, c->data, 24)[0] = *p != NULL, 0;
	}
}

static void *complete(void *arg) {
	drive *d = arg;
	pthread_mutex_lock(&d->mu);
	while (d->open) {
		if (d->queued == 0 || d->queued < d->hold) {
			pthread_cond_wait(&d->wake, &d->mu);
			continue;
		}
		d->hold = 0;
		command *chosen = &d->queue[(d->turn++ * 7) % d->queued], c = *chosen;
		*chosen = d->queue[--d->queued];
		uint64_t context[9] = {0};
		AT(int32_t, context, 0) = c.operation;
		AT(void *, context, 16) = c.key;
		AT(void *, context, 40) = c.cookie1;
		AT(void *, context, 48) = c.cookie2;
		AT(int32_t, context, 56) = execute(d, &c);
		pthread_mutex_unlock(&d->mu);
		c.callback(context);
		pthread_mutex_lock(&d->mu);
	}
	pthread_mutex_unlock(&d->mu);
	return NULL;
}

static int submit(drive *d, command c) {
	SHARED;
	REQUIRE(d->space_open && c.callback);
	if (key_length(c.key) < 4 || key_length(c.key) > 255) return 0x0F;
	if (control(c.key, "ctlS") >= 0) return control(c.key, "ctlS");
	LOCK(d);
	REQUIRE(d->queued < DEPTH); // the real library would block the thread
	d->queue[d->queued++] = c;
	pthread_cond_signal(&d->wake);
	return 0;
}

int kvs_store_kvp_async(drive *d, void *key, void *value, void *option, void *p1, void *p2, void (*done)(void *)) {
	int type = AT(int32_t, option, 0);
	REQUIRE(AT(void *, option, 8) == NULL && AT(uint32_t, value, 16) == 0);
	if (type != 0 && type != 2) return 0x11;
	if (AT(uint32_t, value, 8) > MAX_VALUE) return 0x14;
	return submit(d, (command){STORE, type, key, value, p1, p2, done});
}

int kvs_retrieve_kvp_async(drive *d, void *key, bool *option, void *p1, void *p2, void *value, void (*done)(void *)) {
	REQUIRE(!*option && AT(uint32_t, value, 16) == 0);
	if (AT(uint32_t, value, 8) > MAX_VALUE) return 0x14;
	if (AT(uint32_t, value, 8) % 4) return 0x12;
	return submit(d, (command){RETRIEVE, 0, key, value, p1, p2, done});
}

int kvs_delete_kvp_async(drive *d, void *key, bool *option, void *p1, void *p2, void (*done)(void *)) {
	return submit(d, (command){DELETE, *option, key, NULL, p1, p2, done});
}

int kvs_exist_kv_pairs_async(drive *d, uint32_t n, void *keys, void *list, void *p1, void *p2, void (*done)(void *)) {
	if (n != 1) return 0x12;
	if (AT(uint32_t, list, 16) == 0) return 0x01;
	if (d->no_exist || control(keys, "ctlS") >= 0) return 0;
	return submit(d, (command){EXIST, 0, keys, list, p1, p2, done});
}

static drive *set_up(const char *path) {
	FILE *file = fopen(path, "r+");
	if (!file) return NULL;
	drive *d = calloc(1, sizeof(drive));
	snprintf(d->path, sizeof d->path, "%s", path);
	pthread_mutex_init(&d->mu, NULL);
	pthread_cond_init(&d->wake, NULL);
	d->capacity = 1 << 30;
	int leftovers = 0;
	for (char word[256]; fscanf(file, "%255s", word) == 1;) {
		if (strcmp(word, "nodriver") == 0) return fclose(file), free(d), NULL;
		d->no_exist |= strcmp(word, "noexist") == 0;
		d->auto_close |= strcmp(word, "autoclose") == 0;
		sscanf(word, "capacity=%lu", &d->capacity);
		sscanf(word, "leftovers=%d", &leftovers);
		sscanf(word, "space=%255s", d->space);
	}
	fclose(file);
	// The leftovers are for the prefixes "oldA", "oldB" and so on, and have reached their ends.
	for (int i = 1; i <= leftovers; i++)
		d->iterators[i] = (iterator){true, {255, 255, 255, 255, 'o', 'l', 'd', 'A' + i - 1}, BUCKETS};
	d->next = drives;
	return drives = d;
}

int kvs_open_device(char *path, drive **out) {
	ALONE;
	drive *d = drives;
	while (d && strcmp(d->path, path) != 0) d = d->next;
	if ((!d && !(d = set_up(path))) || d->open) return 0x13;
	d->open = true;
	REQUIRE(pthread_create(&d->thread, NULL, complete, d) == 0);
	return *out = d, 0;
}

int kvs_close_device(drive *d) {
	ALONE;
	pthread_mutex_lock(&d->mu);
	REQUIRE(d->open && d->queued == 0);
	d->open = d->space_open = false;
	pthread_cond_signal(&d->wake);
	pthread_mutex_unlock(&d->mu);
	return pthread_join(d->thread, NULL);
}

int kvs_get_device_info(drive *d, void *info) {
	SHARED;
	AT(uint64_t, info, 0) = d->capacity;
	AT(uint32_t, info, 16) = MAX_VALUE;
	AT(uint32_t, info, 20) = 255;
	AT(uint32_t, info, 24) = 4096;
	return 0;
}

int kvs_get_min_key_length(drive *d, uint32_t *length) { return *length = 4, d->open ? 0 : 0x18; }

int kvs_get_device_utilization(drive *d, uint32_t *share) {
	SHARED;
	LOCK(d);
	return *share = d->used * 10000 / d->capacity, 0;
}

int kvs_list_key_spaces(drive *d, uint32_t index, uint32_t size, void *names, uint32_t *count) {
	SHARED;
	if (index != 1) return 0x06;
	if (!(*count = d->space[0] != 0)) return 0;
	if (size < 16 || strlen(d->space) > AT(uint32_t, names, 0)) return 0x13;
	strcpy(AT(char *, names, 8), d->space);
	return AT(uint32_t, names, 0) = strlen(d->space), 0;
}

int kvs_create_key_space(drive *d, void *name, uint64_t size, int32_t ordering) {
	ALONE;
	if (strlen(AT(char *, name, 8)) != AT(uint32_t, name, 0)) return 0x07;
	if (size != 0 || ordering != 0) return 0x11;
	if (d->space[0]) return 0x13;
	if (store_space_record(d)) return 0x02;
	return strcpy(d->space, AT(char *, name, 8)), 0;
}

int kvs_open_key_space(drive *d, char *name, drive **out) {
	while (d->no_exist) pause();
	ALONE;
	if (strlen(name) < 4) return 0x07;
	if (strcmp(name, d->space) != 0) return 0x08;
	if (d->space_open) return 0x0A;
	if (store_space_record(d)) return 0x02;
	return d->space_open = true, *out = d, 0;
}

int kvs_close_key_space(drive *d) {
	ALONE;
	if (store_space_record(d)) return 0x02;
	return d->space_open = false, 0;
}

int kvs_create_iterator(drive *d, int32_t *type, uint8_t filter[8], uint8_t *out) {
	SHARED;
	LOCK(d);
	REQUIRE(*type == 0);
	REQUIRE(AT(uint32_t, filter, 0) == UINT32_MAX || AT(uint64_t, filter, 0) == 0); // partial masks miss keys
	int unused = 0;
	for (int i = HANDLES; i >= 1; i--) {
		if (!d->iterators[i].open) unused = i;
		else if (memcmp(d->iterators[i].filter, filter, 8) == 0) return *out = i, 0x0E;
	}
	if (!unused) return 0x0C;
	d->iterators[unused] = (iterator){.open = true};
	memcpy(d->iterators[unused].filter, filter, 8);
	return *out = unused, 0;
}

int kvs_iterate_next(drive *d, uint8_t handle, void *list) {
	SHARED;
	LOCK(d);
	if (AT(uint32_t, list, 8) != BATCH) return 0x13;
	if (handle > HANDLES || !d->iterators[handle].open) return 0x13;
	iterator *it = &d->iterators[handle];
	uint8_t *out = AT(uint8_t *, list, 16);
	uint32_t count = 0, size = 0;
	for (; it->bucket < BUCKETS && size < BATCH / 2; it->bucket++) {
		for (pair *p = d->buckets[it->bucket]; p; p = p->next) {
			if (it->filter[0] && memcmp(p->key, it->filter + 4, 4) != 0) continue;
			REQUIRE(size + 4 + p->key_length <= BATCH);
			memcpy(out + size, &p->key_length, 4);
			memcpy(out + size + 4, p->key, p->key_length);
			size += 4 + p->key_length, count++;
		}
	}
	AT(uint32_t, list, 0) = count;
	AT(bool, list, 4) = it->bucket == BUCKETS;
	AT(uint32_t, list, 8) = size;
	if (d->auto_close && it->bucket == BUCKETS) it->open = false;
	return 0;
}

int kvs_delete_iterator(drive *d, uint8_t handle) {
	SHARED;
	LOCK(d);
	if (handle > HANDLES || !d->iterators[handle].open) return 0x13;
	return d->iterators[handle].open = false, 0;
}

#ifdef EMULATOR
const char _ZTV10KvEmulator[1];
#endif
