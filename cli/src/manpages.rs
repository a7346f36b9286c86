//! Man pages and shell completions, made from the command line's own definition.

use std::path::Path;

use clap_complete::Shell;

use crate::failure::{Failure, Outcome};
use crate::say;

pub fn print_completions(shell: Shell, mut command: clap::Command) -> Outcome {
    // The generator panics if it cannot write, so it gets memory instead of a pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "shingle", &mut script);
    say!("{}", String::from_utf8_lossy(&script).trim_end());
    Ok(())
}

pub fn write_pages(directory: &Path, command: clap::Command) -> Outcome {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(command, directory))
        .map_err(|error| {
            let directory = directory.display();
            Failure::Usage(format!("cannot write to {directory}: {error}"))
        })
}
