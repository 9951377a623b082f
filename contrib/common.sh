# shellcheck shell=bash
# Installing and building, for contrib/run, contrib/test and .ci/run, which source this file.

root=$(dirname "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")")

# Debian's own, which sees the modules that apt installs.
python=/usr/bin/python3

# Each entry is a Debian package, then a command that succeeds if it is not needed. So a system
# that has the same things under other names passes too.
# shellcheck disable=SC2034
build_needs=(
	'build-essential  hash cc make'
	'autoconf         hash autoreconf'
	'automake         hash automake'
	'libtool          hash libtoolize'
	'pkg-config       hash pkg-config'
	'rpcsvc-proto     hash rpcgen'
	'libevent-dev     pkg-config libevent_core'
	'libtirpc-dev     pkg-config libtirpc'
	'libjemalloc-dev  pkg-config jemalloc'
	'libssl-dev       pkg-config openssl'
	'libsqlite3-dev   pkg-config sqlite3'
	'libinih-dev      pkg-config inih'
	'libjansson-dev   pkg-config jansson'
	'libutf8proc-dev  pkg-config libutf8proc'
	'libedit-dev      pkg-config libedit'
	'libxxhash-dev    pkg-config libxxhash'
	'libfuse3-dev     pkg-config fuse3'
)
# shellcheck disable=SC2034
test_needs=(
	'libcunit1-dev        pkg-config cunit'
	'python3-pytest       has_python_module pytest'
	'python3-pytest-xdist has_python_module xdist'
	'iproute2             hash ip'
	'fuse3                hash fusermount3'
	'smbclient            hash smbclient'
	'rclone               hash rclone'
	'git                  hash git'
	'rsync                hash rsync'
	'samba-testsuite      hash smbtorture'
	'python3-impacket     has_python_module impacket'
	'libnfs-dev           pkg-config libnfs'
	'libnfs-utils         hash nfs-cat'
	'rpcbind              hash rpcinfo'
)

say() {
	printf '%s: %s\n' "$0" "$*" >&2
}

die() {
	say "$@"
	exit 1
}

# Runs a command, and shows its output only if it fails.
quietly() {
	local log status=0

	log=$("$@" 2>&1) || status=$?
	if ((status != 0)); then
		printf '%s\n' "$log" >&2
		say "failed: $*"
	fi
	return "$status"
}

has_python_module() {
	"$python" -c "import $1"
}

is_installed() {
	[[ $(dpkg-query --show --showformat '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]
}

as_root() {
	if ((EUID == 0)); then
		PATH=$PATH:/usr/sbin:/sbin "$@"
	else
		sudo "$@"
	fi
}

apt_get() {
	quietly as_root env DEBIAN_FRONTEND=noninteractive \
		apt-get --yes -o DPkg::Lock::Timeout=120 "$@" </dev/null
}

# Debian starts and enables the daemons of rpcbind and of winbind, on which samba-testsuite depends.
# One that was there before is somebody's choice, and is left alone.
apt_install() {
	local daemon absent=() status=0

	for daemon in rpcbind winbind; do
		is_installed "$daemon" || absent+=("$daemon")
	done
	apt_get update || say "going on with the package lists that there are"
	apt_get install --no-install-recommends "$@" || status=$?
	for daemon in "${absent[@]}"; do
		is_installed "$daemon" || continue
		quietly as_root update-rc.d "$daemon" disable || status=$?
		quietly as_root service "$daemon" stop || status=$?
	done
	return "$status"
}

# install_missing ENTRY...
install_missing() {
	local entry words missing=()

	for entry; do
		read -ra words <<<"$entry"
		"${words[@]:1}" &>/dev/null || missing+=("${words[0]}")
	done
	((${#missing[@]} > 0)) || return 0
	hash apt-get 2>/dev/null ||
		die "install what Debian calls these packages, then run this again: ${missing[*]}"
	say "installing ${missing[*]}"
	if ! as_root true 2>/dev/null || ! apt_install "${missing[@]}"; then
		die "cannot install them; as root, run:" \
			"apt-get update && apt-get install --no-install-recommends ${missing[*]}"
	fi
}

# make would bring it up to date too, but cannot install a helper script that has become needed.
configure_is_current() {
	local input

	[[ -x configure ]] || return
	for input in configure.ac Makefile.am ./*/local.mk tests/*/local.mk; do
		[[ ! $input -nt Makefile.in ]] || return
	done
}

# configure_in DIRECTORY [CONFIGURE OPTION]...
# One that is configured already keeps its options; make configures it again when that is due.
configure_in() (
	local directory=$1

	shift
	cd "$root" || exit
	configure_is_current || quietly autoreconf --install || exit
	mkdir -p "$directory" && cd "$directory" || exit
	# By a relative path, since make cannot cope with a space in the source's.
	[[ -f Makefile ]] || quietly "$(realpath --relative-to=. "$root")/configure" "$@"
)

# build DIRECTORY [CONFIGURE OPTION]...
# Under a lock, since servers may be started from two terminals at once.
build() {
	say "building in $1"
	mkdir -p "$root/build"
	{
		flock 9
		configure_in "$@"
		quietly make -C "$1" -j"$(nproc)"
	} 9>"$root/build/.lock"
}

# make_listed DIRECTORY VARIABLE: builds the programs that a variable of the Makefile lists.
make_listed() {
	quietly make -C "$1" -j"$(nproc)" -f Makefile -f - listed <<<"listed: \$($2)"
}
