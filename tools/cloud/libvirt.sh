# shellcheck shell=bash
# Each host's libvirtd and virtlogd. On the host they have their usual paths.

configure_libvirt() {
    local n folder path
    for n in "${HOSTS[@]}"; do
        folder=$CONSNAP_CLOUD/compute$n
        for path in /etc/libvirt /var/{lib,log,cache}/libvirt; do
            mkdir -p "$folder$path"
            on_host "$n" mount --bind "$folder$path" "$path"
        done
        for path in /var/{lib/swtpm-localca,log/swtpm}; do
            install -d -o tss "$folder$path"
            [[ ! -d $path ]] || on_host "$n" mount --bind "$folder$path" "$path"
        done
        # If root can open /dev/kvm and QEMU's user cannot, libvirt never trusts what it has
        # learnt of QEMU, and each boot takes 15 s more. The guests do not use KVM.
        if [[ -e /dev/kvm ]]; then
            install -m 0 /dev/null "$folder/no-kvm"
            on_host "$n" mount --bind "$folder/no-kvm" /dev/kvm
        fi
        ln -s run/libvirt/libvirt-sock "$folder/libvirt-sock"
        # Migration refuses two hosts with one UUID. The socket is in the file system, which
        # the machine's other users can see.
        cat >"$folder/etc/libvirt/libvirtd.conf" <<END
host_uuid = "$(</proc/sys/kernel/random/uuid)"
auth_unix_rw = "none"
auth_unix_ro = "none"
unix_sock_rw_perms = "0700"
unix_sock_ro_perms = "0700"
log_outputs = "3:stderr"
END
        cat >"$folder/etc/libvirt/qemu.conf" <<END
user = "libvirt-qemu"
group = "libvirt-qemu"
cgroup_controllers = []
namespaces = []
security_driver = "none"
swtpm_user = "tss"
swtpm_group = "tss"
END
    done
}

service_virtlogd() {
    exec on_host "$1" virtlogd
}

ready_virtlogd() {
    [[ -S $CONSNAP_CLOUD/compute$1/run/libvirt/virtlogd-sock ]]
}

service_libvirtd() {
    exec on_host "$1" libvirtd
}

ready_libvirtd() {
    on_host "$1" virsh --connect qemu:///system uri
}
