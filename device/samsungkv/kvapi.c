//go:build linux && cgo

#include <dlfcn.h>
#include <stdio.h>
#include <string.h>

#include "_cgo_export.h"
#include "kvapi.h"

// kv_load never unloads a library, since its threads and destructors may outlive a device.
kv_load_result kv_load(const char *path, kv_api *api, char reason[KV_REASON_SIZE]) {
	void *library = dlopen(path, RTLD_NOW | RTLD_LOCAL);
	if (!library) {
		snprintf(reason, KV_REASON_SIZE, "%s", dlerror());
		return KV_UNLOADABLE;
	}
	if (dlsym(library, "kvs_store_tuple") && !dlsym(library, "kvs_store_kvp")) return KV_OLD_API;
#define KV_RESOLVE(name, ...) \
	if (!(api->name = dlsym(library, "kvs_" #name))) { \
		snprintf(reason, KV_REASON_SIZE, "kvs_" #name); \
		return KV_OTHER_LIBRARY; \
	}
	KV_FUNCTIONS(KV_RESOLVE)
	// No call tells the builds apart, but only the emulator's has the virtual table of class KvEmulator.
	api->emulator = dlsym(library, "_ZTV10KvEmulator") != NULL;
	return KV_LOADED;
}

int32_t kv_open(kv_drive *d, char *path) { return d->api.open_device(path, &d->device); }

int32_t kv_close_space(kv_drive *d) { return d->space ? d->api.close_key_space(d->space) : 0; }

int32_t kv_close(kv_drive *d) { return d->api.close_device(d->device); }

int32_t kv_describe(kv_drive *d, kv_info *info, uint32_t *min_key) {
	int32_t result = d->api.get_device_info(d->device, info);
	return result ? result : d->api.get_min_key_length(d->device, min_key);
}

int32_t kv_utilization(kv_drive *d, uint32_t *share) { return d->api.get_device_utilization(d->device, share); }

// kv_find_space leaves name as it is if the drive has no key space.
int32_t kv_find_space(kv_drive *d, char name[KV_NAME_SIZE]) {
	kv_space_name first = {KV_NAME_SIZE - 1, name};
	uint32_t count = 0;
	return d->api.list_key_spaces(d->device, 1, sizeof first, &first, &count);
}

int32_t kv_create_space(kv_drive *d, char *name) {
	kv_space_name space = {strlen(name), name};
	return d->api.create_key_space(d->device, &space, 0, (kv_space_option){0});
}

int32_t kv_open_space(kv_drive *d, char *name) { return d->api.open_key_space(d->device, name, &d->space); }

static void completed(kv_completion *c) { samsungkvCompleted((uintptr_t)c->cookie, c->result); }

// kv_submit returns 0 if, and only if, the command's completion will be reported.
int32_t kv_submit(kv_drive *d, kv_operation operation, kv_command *c) {
	void *cookie = (void *)c->handle;
	c->key.bytes = c->key_bytes;
	// With a stale size, the kernel driver reports a missing key as a buffer that is too small.
	c->value.actual_size = 0;
	switch (operation) {
	case KV_RETRIEVE:
		return d->api.retrieve_kvp_async(d->space, &c->key, &c->no_option, cookie, NULL, &c->value, completed);
	case KV_DELETE:
		return d->api.delete_kvp_async(d->space, &c->key, &c->no_option, cookie, NULL, completed);
	default:
		c->store_option.type = operation == KV_CREATE ? 2 /* no overwrite */ : 0;
		return d->api.store_kvp_async(d->space, &c->key, &c->value, &c->store_option, cookie, NULL, completed);
	}
}

int32_t kv_open_iterator(kv_drive *d, const uint8_t mask[4], const uint8_t pattern[4], uint8_t *iterator) {
	int32_t keys_only = 0;
	kv_filter filter;
	memcpy(filter.mask, mask, sizeof filter.mask);
	memcpy(filter.pattern, pattern, sizeof filter.pattern);
	return d->api.create_iterator(d->space, &keys_only, &filter, iterator);
}

// kv_next keeps the pointer to records out of *batch, which is Go memory.
int32_t kv_next(kv_drive *d, uint8_t iterator, uint8_t records[KV_BATCH_SIZE], kv_batch *batch) {
	kv_batch b = {.size = KV_BATCH_SIZE, .records = records};
	int32_t result = d->api.iterate_next(d->space, iterator, &b);
	*batch = (kv_batch){b.count, b.end, b.size, NULL};
	return result;
}

int32_t kv_close_iterator(kv_drive *d, uint8_t iterator) { return d->api.delete_iterator(d->space, iterator); }
