//! Compiles Lua, and has the guest linked as a PVH image.

fn main() {
    println!("cargo::rerun-if-changed=link.ld");
    let mut lua = lua_src::Build::new();
    let lua = lua.debug(false).build(lua_src::Lua54);
    lua.print_cargo_metadata();

    let script = concat!("-Wl,-T,", env!("CARGO_MANIFEST_DIR"), "/link.ld");
    for argument in [
        "-nostdlib",
        "-static",
        "-Wl,--build-id=none,-z,norelro",
        script,
    ] {
        println!("cargo::rustc-link-arg={argument}");
    }
}
