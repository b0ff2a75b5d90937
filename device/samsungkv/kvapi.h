// The part of Samsung's KV API v1.6 that this package uses, and wrappers through which Go can call it.

#ifndef KVR_KVAPI_H
#define KVR_KVAPI_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct { void *bytes; uint16_t length; } kv_key;
typedef struct { void *bytes; uint32_t length, actual_size, offset; } kv_value;
typedef struct { int32_t type; void *association; } kv_store_option;
typedef struct { int32_t ordering; } kv_space_option;
typedef struct { uint32_t length; char *text; } kv_space_name;
typedef struct { uint8_t mask[4], pattern[4]; } kv_filter;
typedef struct { uint32_t count; bool end; uint32_t size; uint8_t *records; } kv_batch;

typedef struct {
	uint64_t capacity, unallocated;
	uint32_t max_value, max_key, optimal_value, granularity;
	void *extended;
} kv_info;

typedef struct {
	int32_t operation;
	void *space, *key, *value, *option, *cookie, *cookie2;
	int32_t result;
	uint8_t iterator;
	void *buffer;
} kv_completion;

#ifdef __LP64__
_Static_assert(sizeof(kv_key) == 16 && sizeof(kv_value) == 24 && sizeof(kv_store_option) == 16, "ABI");
_Static_assert(sizeof(kv_batch) == 24 && sizeof(kv_info) == 40, "ABI");
_Static_assert(sizeof(kv_completion) == 72 && offsetof(kv_completion, result) == 56, "ABI");
#endif

typedef void (*kv_callback)(kv_completion *);

// KV_FUNCTIONS lists the library's functions, without their prefix "kvs_". Each returns a result code.
#define KV_FUNCTIONS(F) \
	F(store_kvp_async, void *, kv_key *, kv_value *, kv_store_option *, void *, void *, kv_callback) \
	F(retrieve_kvp_async, void *, kv_key *, bool *, void *, void *, kv_value *, kv_callback) \
	F(delete_kvp_async, void *, kv_key *, bool *, void *, void *, kv_callback) \
	F(open_device, char *, void **) \
	F(close_device, void *) \
	F(get_device_info, void *, kv_info *) \
	F(get_device_utilization, void *, uint32_t *) \
	F(get_min_key_length, void *, uint32_t *) \
	F(list_key_spaces, void *, uint32_t, uint32_t, kv_space_name *, uint32_t *) \
	F(create_key_space, void *, kv_space_name *, uint64_t, kv_space_option) \
	F(open_key_space, void *, char *, void **) \
	F(close_key_space, void *) \
	F(create_iterator, void *, int32_t *, kv_filter *, uint8_t *) \
	F(iterate_next, void *, uint8_t, kv_batch *) \
	F(delete_iterator, void *, uint8_t)

typedef struct {
#define KV_FIELD(name, ...) int32_t (*name)(__VA_ARGS__);
	KV_FUNCTIONS(KV_FIELD)
#undef KV_FIELD
	bool emulator;
} kv_api;

// kv_drive is an open device with its key space.
typedef struct { kv_api api; void *device, *space; } kv_drive;

typedef enum { KV_STORE, KV_CREATE, KV_RETRIEVE, KV_DELETE } kv_operation;
enum { KV_MAX_KEY = 255, KV_NAME_SIZE = 256, KV_BATCH_SIZE = 32768, KV_REASON_SIZE = 512 };

// kv_command holds all that the library refers to while a command is in flight, so it lives in C memory.
typedef struct {
	uintptr_t handle; // names the Go side of the command
	kv_key key;
	kv_value value;
	kv_store_option store_option;
	bool no_option;
	uint8_t key_bytes[KV_MAX_KEY];
} kv_command;

typedef enum { KV_LOADED, KV_UNLOADABLE, KV_OLD_API, KV_OTHER_LIBRARY } kv_load_result;

kv_load_result kv_load(const char *path, kv_api *api, char reason[KV_REASON_SIZE]);
int32_t kv_open(kv_drive *d, char *path);
int32_t kv_close_space(kv_drive *d);
int32_t kv_close(kv_drive *d);
int32_t kv_describe(kv_drive *d, kv_info *info, uint32_t *min_key);
int32_t kv_utilization(kv_drive *d, uint32_t *share);
int32_t kv_find_space(kv_drive *d, char name[KV_NAME_SIZE]);
int32_t kv_create_space(kv_drive *d, char *name);
int32_t kv_open_space(kv_drive *d, char *name);
int32_t kv_submit(kv_drive *d, kv_operation operation, kv_command *c);
int32_t kv_open_iterator(kv_drive *d, const uint8_t mask[4], const uint8_t pattern[4], uint8_t *iterator);
int32_t kv_next(kv_drive *d, uint8_t iterator, uint8_t records[KV_BATCH_SIZE], kv_batch *batch);
int32_t kv_close_iterator(kv_drive *d, uint8_t iterator);

#endif
