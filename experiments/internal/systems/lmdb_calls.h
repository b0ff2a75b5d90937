// Each operation on LMDB as one function, since a call from Go into C costs about a tenth of a Get.
#include <lmdb.h>
#include <stdint.h>
#include <string.h>

typedef struct { MDB_val key, value; } entry;
typedef struct { int status; MDB_val value; } found;
typedef struct { int status; size_t count; } listed;

// A reader keeps its transaction from one operation to the next, as LMDB advises. It lives in C's memory, which Go
// does not search for pointers at each call.
enum { longest_listing = 4096 };
typedef struct { MDB_txn *txn; MDB_cursor *cursor; MDB_dbi dbi; entry entries[longest_listing]; } reader;

static int renew(reader *r) {
	mdb_txn_reset(r->txn);
	return mdb_txn_renew(r->txn);
}

static found get(reader *r, char *key, size_t key_len) {
	MDB_val k = {key_len, key};
	found f = {renew(r)};
	if (f.status == 0) f.status = mdb_get(r->txn, r->dbi, &k, &f.value);
	return f;
}

// list makes one move, and then steps forward, until it has most entries. With fresh, it first takes a new snapshot.
static listed list(reader *r, int fresh, MDB_cursor_op move, char *key, size_t key_len, size_t most) {
	listed l = {0};
	if (fresh && ((l.status = renew(r)) || (l.status = mdb_cursor_renew(r->txn, r->cursor)))) return l;
	for (entry e = {{key_len, key}}; l.count < most; move = MDB_NEXT) {
		if ((l.status = mdb_cursor_get(r->cursor, &e.key, &e.value, move))) break;
		r->entries[l.count++] = e;
	}
	return l;
}

// commit applies changes in one transaction. Each is a header, then its key and its value.
typedef struct { uint32_t key_len, value_len, is_delete; } header;

static int commit(MDB_env *env, MDB_dbi dbi, char *changes, size_t size) {
	MDB_txn *txn;
	int status = mdb_txn_begin(env, NULL, 0, &txn);
	if (status) return status;
	for (char *p = changes, *end = p + size; p < end;) {
		header h;
		memcpy(&h, p, sizeof h);
		p += sizeof h;
		MDB_val key = {h.key_len, p}, value = {h.value_len, p + h.key_len};
		p += h.key_len + h.value_len;
		status = h.is_delete ? mdb_del(txn, dbi, &key, NULL) : mdb_put(txn, dbi, &key, &value, 0);
		if (status && status != MDB_NOTFOUND) {
			mdb_txn_abort(txn);
			return status;
		}
	}
	return mdb_txn_commit(txn);
}

static int open_env(MDB_env **env, MDB_dbi *dbi, const char *dir, size_t map_size, unsigned flags) {
	MDB_txn *txn;
	int status = mdb_env_create(env);
	if (status) return status;
	if ((status = mdb_env_set_mapsize(*env, map_size)) || (status = mdb_env_open(*env, dir, flags, 0644)) ||
	    (status = mdb_txn_begin(*env, NULL, MDB_RDONLY, &txn))) {
		mdb_env_close(*env);
		return status;
	}
	status = mdb_dbi_open(txn, NULL, 0, dbi);
	mdb_txn_abort(txn);
	if (status) mdb_env_close(*env);
	return status;
}

static int open_reader(MDB_env *env, reader *r) {
	int status = mdb_txn_begin(env, NULL, MDB_RDONLY, &r->txn);
	if (status == 0 && (status = mdb_cursor_open(r->txn, r->dbi, &r->cursor))) mdb_txn_abort(r->txn);
	return status;
}
