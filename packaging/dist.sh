#!/bin/sh
# Builds a release for Linux into dist/: an archive and a Debian package for each architecture, and their checksums.
#
#   VERSION  such as 1.0.0; the default comes from git
#   ARCHES   the default is "amd64 arm64"
set -eu
umask 022
cd "$(dirname "$0")/.."

command -v dpkg-deb >/dev/null || { echo "dist.sh: dpkg-deb is missing; install the dpkg package" >&2; exit 1; }

from_git() {
	git describe --tags --match 'v[0-9]*' --dirty 2>/dev/null ||
		TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M%S --format=0.0.0-%cd-%h 2>/dev/null ||
		echo 0.0.0
}
version=${VERSION:-$(from_git)}
version=${version#v}
case $version in
'' | [!0-9]* | *[!0-9A-Za-z.+-]*) echo "dist.sh: bad version \"$version\"; write one such as 1.0.0" >&2; exit 1 ;;
esac
# Debian sorts a pre-release first if it follows a tilde, and the commits after a tag last if they follow a plus.
deb_version=$(echo "$version" | sed -E 's/-([0-9]+-g[0-9a-f]+)/+\1/; s/^([0-9.]+)-/\1~/; s/-/./g')
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM

# build ARCH DIR
build() {
	CGO_ENABLED=0 GOOS=linux GOARCH=$1 go build -trimpath -ldflags "-s -w -X main.version=$version" -o "$2/" \
		./cmd/kvrangedb ./cmd/tablefs-mount
}

# manual SECTION SUMMARY SEE_ALSO COMMAND [VERB] writes a page from the command's help.
manual() {
	page=$4${5:+-$5}
	mkdir -p "$share/man/man$1"
	"$work/host/$4" ${5:+"$5"} --help >"$work/help"
	awk -v page="$page" -v section="$1" -v summary="$2" -v also="$3" -v version="$version" \
		-v date="$(date -u -d "@$SOURCE_DATE_EPOCH" +%F)" -f packaging/manual.awk "$work/help" >"$work/page"
	gzip -9n <"$work/page" >"$share/man/man$1/$page.$1.gz"
}

# What is the same on every architecture. The manual and the completions come from the commands themselves.
build "$(go env GOHOSTARCH)" "$work/host"
share=$work/share
mkdir -p "$share/bash-completion/completions" "$share/zsh/vendor-completions" "$share/fish/vendor_completions.d" \
	"$share/doc/kvrangedb/examples"
for name in kvrangedb tablefs-mount; do
	"$work/host/$name" completion bash >"$share/bash-completion/completions/$name"
	"$work/host/$name" completion zsh >"$share/zsh/vendor-completions/_$name"
	"$work/host/$name" completion fish >"$share/fish/vendor_completions.d/$name.fish"
done
"$work/host/kvrangedb" __complete '' 2>/dev/null | grep -Ev '^(:|help|completion)' >"$work/verbs"
while read -r verb summary; do
	manual 1 "$summary" "kvrangedb(1)" kvrangedb "$verb"
done <"$work/verbs"
manual 1 "Inspect and manage a KVRangeDB store" "$(awk '{ printf "kvrangedb-%s(1) ", $1 }' "$work/verbs")tablefs-mount(8)" kvrangedb
manual 8 "Mount the file system in a KVRangeDB store" "kvrangedb(1) mount(8) fusermount3(1)" tablefs-mount
ln -s tablefs-mount.8.gz "$share/man/man8/mount.tablefs.8.gz"
cp packaging/tablefs@.service packaging/fstab "$share/doc/kvrangedb/examples/"
for path in README.md LICENSE docs; do
	[ ! -e "$path" ] || cp -R "$path" "$share/doc/kvrangedb/"
done
chmod -R u=rwX,go=rX "$share"

mkdir "$work/dist"
for arch in ${ARCHES:-amd64 arm64}; do
	root=$work/root-$arch
	build "$arch" "$root/usr/bin"
	cp -RP "$share" "$root/usr/share"
	mkdir "$root/usr/sbin"
	for type in tablefs fuse.tablefs; do
		ln -s ../bin/tablefs-mount "$root/usr/sbin/mount.$type"
	done

	name=kvrangedb-$version-linux-$arch
	tar -C "$root" --transform "s|^usr|$name|S" --sort=name --owner=0 --group=0 --numeric-owner \
		--mtime="@$SOURCE_DATE_EPOCH" -I 'gzip -n' -cf "$work/dist/$name.tar.gz" usr

	mkdir "$root/DEBIAN"
	sed "s/@VERSION@/$deb_version/; s/@ARCH@/$arch/; s/@SIZE@/$(du -sk --apparent-size "$root/usr" | cut -f1)/" \
		packaging/control >"$root/DEBIAN/control"
	(cd "$root" && find usr -type f | LC_ALL=C sort | xargs md5sum >DEBIAN/md5sums)
	dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$work/dist/kvrangedb_${deb_version}_$arch.deb" >/dev/null
done
(cd "$work/dist" && sha256sum kvrangedb* >SHA256SUMS)

mkdir -p dist
rm -f dist/kvrangedb-*.tar.gz dist/kvrangedb_*.deb
mv "$work/dist/"* dist/
ls dist/*
