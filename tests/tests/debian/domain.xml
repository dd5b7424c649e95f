<domain type="kvm">
  <name>db</name>
  <memory unit="MiB">320</memory>
  <os>
    <type arch="x86_64" machine="q35">hvm</type>
    <kernel>/var/lib/libvirt/boot/kernel</kernel>
    <initrd>/var/lib/libvirt/boot/initrd</initrd>
    <cmdline>{kernel_args} noxsave nokaslr</cmdline>
  </os>
  <features><acpi/></features>
  <devices>
    <disk type="file" device="disk">
      <driver name="qemu" type="qcow2" cache="none" io="native"/>
      <source file="/var/lib/libvirt/images/db.qcow2"/>
      <target dev="vda" bus="virtio"/>
    </disk>
    <controller type="usb" model="none"/>
    <serial type="pipe">
      <source path="/var/lib/libvirt/qemu/console"/>
    </serial>
  </devices>
</domain>
