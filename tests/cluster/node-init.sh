#!/bin/bash
# The first process of the emulated node. The kernel's command line sets the variables in capitals.
set -eu
export PATH=/usr/local/bin:/usr/sbin:/usr/bin

mount -t cgroup2 cgroup2 /sys/fs/cgroup
mkdir -p /dev/shm /volumes/{1..16}
mount -t tmpfs tmpfs /dev/shm
mount --make-rshared /
modprobe --all virtio_net overlay nf_conntrack

ip link set lo up
ip address add "$NODE/24" dev eth0
ip link set eth0 up
ip route add default via "$HOST"
sysctl --quiet net.ipv4.ip_forward=1
echo "nameserver $HOST" >/etc/resolv.conf

# Go's idle threads spin, which is dear to emulate. In one cgroup, the daemons cannot starve the pods.
export GOMAXPROCS=1 GOGC=300
mkdir /sys/fs/cgroup/daemons
echo $$ >/sys/fs/cgroup/daemons/cgroup.procs

containerd --log-level warn &
until ctr version >/dev/null 2>&1; do sleep 1; done
ctr --namespace k8s.io images import /dev/vdb

access=(--kubeconfig=/etc/kubernetes/kubeconfig "--hostname-override=$NODE")
kube-proxy "${access[@]}" --proxy-mode=nftables "--cluster-cidr=$PODS" 2>/var/log/kube-proxy.log &
kubelet "${access[@]}" --config=/etc/kubernetes/kubelet.json "--node-ip=$NODE" \
    --housekeeping-interval=1m 2>/var/log/kubelet.log &

# If any of the three ends, so does the machine, and the tests show its console.
wait -n || true
tail /var/log/kube*.log
