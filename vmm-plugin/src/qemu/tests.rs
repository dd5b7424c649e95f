//! Whole command lines, before and after.

use std::fs;
use std::io::Write;
use std::os::unix::ffi::OsStringExt;

use serde_json::{Value, json};

use super::*;

const MIB: u64 = 1 << 20;
const SHORT_NAME: &str = "x-use-canonical-path-for-ramblock-id=off";
const EBB_RAM: &str = "-M memory-backend=r -object memory-backend-ebb,id=r,size=1G";

fn words(line: &str) -> Vec<OsString> {
    ["qemu-system-x86_64"]
        .into_iter()
        .chain(line.split_whitespace())
        .map(Into::into)
        .collect()
}

fn rewrite(args: Vec<OsString>) -> Result<Rewritten, Error> {
    super::rewrite(args, Build::default())
}

fn accepted(line: &str) -> Rewritten {
    rewrite(words(line)).unwrap_or_else(|error| panic!("{line}: {error}"))
}

#[track_caller]
fn assert_refused(line: &str, expected: &str) {
    let message = rewrite(words(line)).expect_err(line).to_string();
    assert!(message.contains(expected), "{line}: {message}");
}

fn implicit_ram(id: &str, size_bytes: u64) -> String {
    format!(
        "-object memory-backend-memfd,id={id},size={size_bytes},share=on,{SHORT_NAME} \
         -machine memory-backend={id}"
    )
}

fn config_file(text: &str) -> (tempfile::NamedTempFile, String) {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(text.as_bytes()).unwrap();
    let option = format!("-readconfig {}", file.path().display());
    (file, option)
}

#[test]
fn the_object_becomes_a_memfd_and_gives_up_its_settings() {
    let rewritten = accepted(
        "--object id=r,qom-type=memory-backend-ebb,size=1GiB,name=a,,b,socket=/run/e,class=LC,\
         limit=25%,min=8M,weight=3,max-stall=5%,dedup=web,reclaim-idle=5m,prealloc,noshare,nodump -M memory-backend=r",
    );
    let memfd = "id=r,qom-type=memory-backend-memfd,size=1073741824,share=on,dump=off";
    assert_eq!(
        rewritten.args,
        words(&format!(
            "--object {memfd},{SHORT_NAME} -M memory-backend=r"
        ))
    );
    assert_eq!(rewritten.name.unwrap().as_str(), "a,b");
    assert_eq!(rewritten.socket, Some("/run/e".into()));
    assert_eq!(
        Ok(rewritten.qos),
        "class=lc,limit=25%,min=8M,weight=3,max-stall=5,dedup=web,reclaim-idle=300".parse()
    );
    assert_eq!(rewritten.ram_bytes, 1024 * MIB);
}

#[test]
fn a_json_object_stays_json() {
    let object = json!({"qom-type": "memory-backend-ebb", "id": "r", "size": "64M",
        "prealloc": true, "host-nodes": [0, 1], "limit": 8 * MIB, "weight": 3, "max-stall": 0.5});
    let rewritten = accepted(&format!("-object {object} -M memory-backend=r"));
    assert_eq!(
        serde_json::from_str::<Value>(rewritten.args[2].to_str().unwrap()).unwrap(),
        json!({"qom-type": "memory-backend-memfd", "id": "r", "size": 64 * MIB, "share": true,
            "host-nodes": [0, 1], "x-use-canonical-path-for-ramblock-id": false})
    );
    assert_eq!(Ok(rewritten.qos), "limit=8M,weight=3,max-stall=0.5".parse());
}

#[test]
fn plain_ram_gets_a_backend_of_the_size_that_qemu_would_choose() {
    for (line, size_bytes) in [
        ("", 128 * MIB),
        ("-m 0", 128 * MIB),
        ("-m 512", 512 * MIB),
        ("--m 1.5g", 1536 * MIB),
        ("-m 0x100", 256 * MIB),
        ("-m 100001k", 0x61a_a000),
        ("-m 64 -m 32", 32 * MIB),
        ("-m size=64M -m slots=2,maxmem=1G", 64 * MIB),
        ("-machine memory.size=67108865", 64 * MIB + 8192),
        ("-m 32 -M q35,memory.size=64M", 32 * MIB),
        (
            "-M pc-i440fx-5.0 -m 64 -numa node,mem=32 -numa node,mem=32",
            64 * MIB,
        ),
        ("disk.img -snapshot -S -m 64", 64 * MIB),
    ] {
        let rewritten = accepted(line);
        assert_eq!(
            rewritten.args,
            words(&format!("{line} {}", implicit_ram("pc.ram", size_bytes)))
        );
        assert_eq!(rewritten.ram_bytes, size_bytes);
    }
}

#[test]
fn plain_ram_keeps_the_block_name_of_its_machine() {
    let line = "-M pc -machine type=microvm -M accel=tcg";
    assert_eq!(
        accepted(line).args,
        words(&format!(
            "{line} {}",
            implicit_ram("microvm.ram", 128 * MIB)
        ))
    );
    let by_default = rewrite(vec!["/usr/bin/qemu-system-x86_64-microvm".into()]).unwrap();
    assert_eq!(by_default.args[4], "memory-backend=microvm.ram");
    assert!(matches!(
        rewrite(vec!["qemu-system-ppc64".into()]),
        Err(Error::UnknownMachine(_))
    ));
    assert_refused("-M virt", "default RAM of \"virt\"");
}

#[test]
fn a_backend_keeps_its_block_name() {
    let long_name = "x-use-canonical-path-for-ramblock-id=on";
    for (before, after) in [
        (
            "ram,id=r,size=4096".to_owned(),
            format!("share=on,{SHORT_NAME}"),
        ),
        (
            format!("ram,id=r,size=4096,{long_name}"),
            format!("{long_name},share=on"),
        ),
        (
            "memfd,id=r,size=4096,share=off".to_owned(),
            "share=on".to_owned(),
        ),
    ] {
        let args = accepted(&format!(
            "-object memory-backend-{before} -M memory_backend=r"
        ))
        .args;
        assert_eq!(
            args[2],
            *format!("memory-backend-memfd,id=r,size=4096,{after}")
        );
        assert_eq!(args.len(), 5);
    }
}

#[test]
fn only_a_machine_with_room_for_memory_devices_has_a_base_size() {
    let (_file, config) = config_file("[memory]\nsize = \"64M\"\nmaxmem = \"1G\"\n");
    for (line, mib) in [
        ("-m 64", None),
        ("-m 64,maxmem=1G -version", None),
        ("-m 64,maxmem=1G -icount auto,rr=record,rrfile=f", None),
        ("-m size=65536k,slots=16,maxmem=1048576k", Some(64)),
        ("-M memory.size=64M,memory.max-size=1G", Some(64)),
        (&config, Some(64)),
    ] {
        assert_eq!(accepted(line).base_bytes, mib.map(|it| it * MIB), "{line}");
    }
}

#[test]
fn nodes_dimms_and_virtio_mem_are_all_paged_without_preallocation() {
    let rewritten = accepted(
        "-m 64,slots=2,maxmem=1G -mem-prealloc \
         -object memory-backend-ram,id=a,size=32M,prealloc=on -numa node,memdev=a \
         -object memory-backend-memfd,id=b,size=32M -numa node,memdev=b \
         -object memory-backend-ebb,id=c,size=128M -device pc-dimm,memdev=c \
         -object memory-backend-ram,id=d,size=256M -device virtio-mem-pci,memdev=d,prealloc=on",
    );
    let line = rewritten.args.join(" ".as_ref()).into_string().unwrap();
    assert_eq!(line.matches("memory-backend").count(), 4, "{line}");
    assert_eq!(line.matches("memory-backend-memfd").count(), 4, "{line}");
    assert!(
        !line.contains("prealloc") && line.ends_with("virtio-mem-pci,memdev=d"),
        "{line}"
    );
    assert_eq!(rewritten.ram_bytes, 448 * MIB);
}

#[test]
fn a_libvirt_command_line_changes_only_in_its_backend() {
    let line = |backend: &str| {
        format!(
            r#"-name guest=web,,1,debug-threads=on -S
            -object {{"qom-type":"secret","id":"masterKey0","format":"raw","file":"/key.aes"}}
            -machine pc-q35-7.2,usb=off,dump-guest-core=off,memory-backend=pc.ram -accel kvm
            -m size=1048576k -object {backend} -overcommit mem-lock=off -no-user-config -nodefaults
            -no-shutdown -device {{"driver":"virtio-balloon-pci","id":"balloon0"}}
            -sandbox on,obsolete=deny,spawn=deny -msg timestamp=on"#
        )
    };
    let before = json!({"qom-type": "memory-backend-ram", "id": "pc.ram", "size": 1024 * MIB});
    let after = json!({"qom-type": "memory-backend-memfd", "id": "pc.ram", "size": 1024 * MIB,
        "share": true, "x-use-canonical-path-for-ramblock-id": false});
    let rewritten = accepted(&line(&before.to_string()));
    assert_eq!(rewritten.args, words(&line(&after.to_string())));
    assert_eq!(rewritten.guest_name.unwrap().as_str(), "web,1");
}

#[test]
fn values_that_look_like_options_or_are_not_utf8_pass_through() {
    let mut args = words("-append -m -name -version -D -mem-prealloc -initrd help -kernel");
    args.extend([b"\xff,,".to_vec(), b"disk\xfe".to_vec()].map(OsString::from_vec));
    args.extend(["-append", "-m 5"].map(OsString::from));
    let rewritten = rewrite(args.clone()).unwrap();
    assert_eq!(rewritten.args[..args.len()], args);
    assert_eq!(rewritten.ram_bytes, 128 * MIB);
}

#[test]
fn a_socket_path_need_not_be_utf8() {
    let mut args = words(EBB_RAM);
    args[4].push(OsString::from_vec(b",socket=/\xff".to_vec()));
    assert_eq!(
        rewrite(args).unwrap().socket.unwrap(),
        OsString::from_vec(b"/\xff".to_vec())
    );
}

#[test]
fn questions_to_qemu_are_left_alone() {
    for line in [
        "-version",
        "--help -mem-path /x",
        "-S -nodefaults -machine none,accel=kvm:tcg -qmp stdio",
        "-M help",
        "-M q35,help",
        "-cpu ?",
        "-device help",
        "-device e1000,help",
        "-nic model=help",
        "-object memory-backend-ram,help",
        "-S -m",
    ] {
        let rewritten = accepted(line);
        assert_eq!((rewritten.args, rewritten.ram_bytes), (words(line), 0));
    }
}

#[test]
fn the_object_does_not_stop_qemu_from_answering_a_question() {
    let rewritten = accepted(&format!("{EBB_RAM} -device help"));
    assert!(
        rewritten.args[4]
            .to_str()
            .unwrap()
            .starts_with("memory-backend-memfd,")
    );
    assert_eq!(rewritten.ram_bytes, 0);
}

#[test]
fn several_objects_pool_their_settings_but_may_not_disagree() {
    let two = |first, second| {
        format!("{EBB_RAM},{first} -object memory-backend-ebb,id=b,size=1G,{second}")
    };
    assert_eq!(
        Ok(accepted(&two("limit=1G", "limit=1024M,min=8M")).qos),
        "limit=1G,min=8M".parse()
    );
    assert_refused(&two("limit=1G", "limit=2G"), "disagree about limit=");
    assert_refused(&two("name=a", "name=b"), "disagree about name=");
    assert_refused(&two("socket=a", "socket=b"), "disagree about socket=");
}

#[test]
fn a_mistake_in_the_object_is_named() {
    for (option, expected) in [
        ("limt=1G", "no option \"limt\""),
        ("limit=lots", "option limit: \"lots\" is not a size"),
        ("class=gold", "option class: \"gold\""),
        ("name=", "option name:"),
        ("socket=", "option socket:"),
        ("size=50%", "\"50%\" is not a size for guest RAM"),
        ("size=0", "\"0\" is not a size for guest RAM"),
    ] {
        assert_refused(&format!("{EBB_RAM},{option}"), expected);
    }
    assert_refused(
        "-object memory-backend-ebb,help",
        "it takes name, socket, class",
    );
    assert_refused("-object memory-backend-ebb,size=1G", "no id=");
    assert_refused(
        "-M memory-backend=r -object memory-backend-ebb,id=r",
        "no size=",
    );
    assert_refused(
        "-object memory-backend-ebb,id=r,size=1G",
        "add -machine memory-backend=r",
    );
    assert_refused(r#"-object {"qom-type":"memory-backend-ebb""#, "JSON");
}

#[test]
fn ram_that_cannot_be_paged_is_refused() {
    assert_refused("-mem-path /dev/hugepages", "remove -mem-path");
    assert_refused("-overcommit mem-lock=on -overcommit cpu-pm=off", "mem-lock");
    assert_refused("-overcommit mem-lock", "mem-lock");
    assert_refused("-M q35,confidential-guest-support=sev0", "encrypts");
    assert_refused(
        "-object memory-backend-memfd,id=r,size=1G,hugetlb=yes",
        "hugetlb=on",
    );
    assert_refused("-m 99999999999999999", "not a size");
    assert_refused(
        "-object memory-backend-memfd,id=s,size=1M -device ivshmem-plain,memdev=s",
        "ivshmem",
    );
}

#[test]
fn a_file_is_refused_as_ram_and_left_alone_otherwise() {
    let file = "-object memory-backend-file,id=f,size=1G,mem-path=/f,prealloc=on";
    for user in [
        "-M memory-backend=/objects/f",
        "-numa node,memdev=f",
        "-device pc-dimm,memdev=f",
        r#"-device {"driver":"virtio-mem-pci","memdev":"f"}"#,
    ] {
        assert_refused(&format!("{file} {user}"), "is a \"memory-backend-file\"");
    }
    for device in ["ivshmem-plain", "nvdimm", "virtio-pmem-pci"] {
        let line = format!("{file} -device {device},memdev=f");
        let rewritten = accepted(&line);
        assert!(rewritten.args.starts_with(&words(&line)));
        assert_eq!(rewritten.ram_bytes, 128 * MIB);
    }
}

#[test]
fn a_config_file_may_choose_the_machine() {
    let (_file, option) = config_file("# [memory]\n[machine]\n  type = \"microvm\"\n");
    assert_eq!(
        accepted(&option).args.last().unwrap(),
        "memory-backend=microvm.ram"
    );
}

#[test]
fn a_config_file_may_give_the_size() {
    let (_file, option) = config_file("[memory]\n size = \"1024M\"\n slots = \"8\"");
    let expected = format!("{option} {}", implicit_ram("pc.ram", 1024 * MIB));
    assert_eq!(accepted(&option).args, words(&expected));
}

#[test]
fn qemu_gets_a_copy_of_a_config_file_whose_backends_change() {
    let around = |object: &str| {
        format!(
            "# Memory\n[object \"mem0\"]\n{object}\n[numa]\ntype = \"node\"\nmemdev = \"mem0\"\n"
        )
    };
    let given = "qom-type = \"memory-backend-memfd\"\nsize = \"1M\"\nhost-nodes.0 = \"0\"\n";
    let (_file, option) = config_file(&around(given));
    let rewritten = accepted(&option);
    assert_eq!((rewritten.args.len(), rewritten.ram_bytes), (3, MIB));
    let expected = given.replace("1M", "1048576") + "share = \"on\"\n";
    assert_eq!(
        fs::read_to_string(&rewritten.args[2]).unwrap(),
        around(&expected)
    );
}

#[test]
fn a_config_file_is_refused_for_what_a_command_line_is() {
    for (text, expected) in [
        (
            "[object \"r\"]\n qom-type = \"memory-backend-ram\"",
            "no size=",
        ),
        ("[overcommit]\n mem-lock = \"on\"", "mem-lock"),
    ] {
        let (_file, option) = config_file(text);
        assert_refused(&option, expected);
    }
    assert_refused("-readconfig /dev/null", "regular file");
}

#[test]
fn a_vendors_suffix_does_not_hide_the_machine() {
    for machine in [
        "pc+pve0",
        "q35+pve0",
        "pc-i440fx-8.1+pve1",
        "pc-q35-rhel9.4.0",
    ] {
        let line = format!("-id 100 -machine type={machine} -m 512");
        let expected = format!("{line} {}", implicit_ram("pc.ram", 512 * MIB));
        assert_eq!(accepted(&line).args, words(&expected));
    }
}

#[test]
fn ram_in_a_folder_on_tmpfs_becomes_a_memfd_and_a_named_file_there_does_not() {
    let line = |path| {
        format!(
            "-object memory-backend-file,id=f,size=4096,mem-path={path},share=on -numa node,memdev=f"
        )
    };
    assert_eq!(
        accepted(&line("/dev/shm")).args[2],
        "memory-backend-memfd,id=f,size=4096,share=on"
    );
    assert_refused(&line("/dev/shm/template"), "memory-backend-file");
    assert_eq!(
        accepted("-mem-path /dev/shm").args,
        words(&implicit_ram("pc.ram", 128 * MIB))
    );
}

#[test]
fn an_old_qemu_is_not_told_that_private_ram_is_shared() {
    let build = Build {
        ignores_shared_memfds: true,
    };
    for (kind, share) in [("ebb", "off"), ("ram", "off"), ("memfd", "on")] {
        let line = format!("-object memory-backend-{kind},id=r,size=1M -M memory-backend=r");
        let object = &super::rewrite(words(&line), build).unwrap().args[2];
        assert!(
            object.to_str().unwrap().contains(&format!("share={share}")),
            "{object:?}"
        );
    }
}

#[test]
fn merging_is_forbidden_if_any_paged_backend_forbids_it() {
    let dimm = "-device pc-dimm,memdev=d -object memory-backend-ram,id=d,size=1G";
    let json = r#"-object {"qom-type":"memory-backend-ram","id":"d","size":4096,"merge":false}"#;
    let (_file, config) = config_file("[machine]\nmem-merge = \"off\"\n");
    for (line, is_forbidden) in [
        ("-m 1G", false),
        ("-M q35,mem_merge=off", true),
        ("-M mem-merge=off -M mem-merge=on", false),
        (&format!("{EBB_RAM} -M mem-merge=off"), true),
        (&format!("{EBB_RAM},merge=on -M mem-merge=off"), false),
        (&format!("{dimm},merge=off"), true),
        (json, true),
        (&config, true),
        (
            "-object memory-backend-file,id=f,size=1G,mem-path=/f,merge=off",
            false,
        ),
    ] {
        assert_eq!(accepted(line).forbids_merging, is_forbidden, "{line}");
    }
}
