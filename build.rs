//! Compiles the schemas in `protocol/` for `crates/protocol`, with no system `capnp`.

use std::{env, error::Error, fs, path::PathBuf};

fn main() -> Result<(), Box<dyn Error>> {
    let schemas = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?).join("../../protocol").canonicalize()?;
    println!("cargo::rerun-if-changed={}", schemas.display());

    let mut compiler = capnpc_embedded::CompileCommand::new();
    compiler.src_prefix(&schemas);
    for entry in fs::read_dir(&schemas)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "capnp") {
            compiler.file(path);
        }
    }
    capnpc::codegen::CodeGenerationCommand::new()
        .output_directory(env::var("OUT_DIR")?)
        .default_parent_module(vec!["schema".into()])
        .run(&compiler.compile()?[..])?;
    Ok(())
}
