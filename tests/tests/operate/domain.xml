<domain type="qemu" xmlns:qemu="http://libvirt.org/schemas/domain/qemu/1.0">
  <name>{name}</name>
  <memory unit="MiB">{mib}</memory>
  <os>
    <type arch="x86_64" machine="pc">hvm</type>
    <loader type="rom">/usr/share/qemu/qboot.rom</loader>
    <kernel>{kernel}</kernel>
  </os>
  <devices>
    <emulator>{emulator}</emulator>
    <controller type="usb" model="none"/>
    <serial type="unix">
      <source mode="bind" path="{serial}"/>
    </serial>
    <memballoon model="virtio"/>
  </devices>
  <qemu:commandline>
    <qemu:env name="EBB_SOCKET" value="{socket}"/>
    <qemu:env name="EBB_CLASS" value="LC"/>
    <qemu:env name="EBB_LIMIT" value="25%"/>
    <qemu:env name="EBB_MIN" value="1 MiB"/>
    <qemu:env name="EBB_WEIGHT" value="7"/>
    <qemu:env name="EBB_MAX_STALL" value="none"/>
  </qemu:commandline>
</domain>
