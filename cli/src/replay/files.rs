//! The files that a replay writes.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use shingle_replay::output::Figure;
use tempfile::NamedTempFile;

use crate::failure::{Failure, Outcome};

/// A file that a long run will end by writing. A bad path fails before the run, and an earlier
/// file stays until the new one is whole.
pub struct PendingFile {
    path: PathBuf,
}

impl PendingFile {
    /// `extensions` are those the name may end in, so that a slip cannot replace a trace.
    pub fn new(path: &Path, extensions: &[&str]) -> Outcome<Self> {
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        let named_well = extensions.iter().any(|wanted| extension == *wanted);
        if !named_well || path.exists() && !path.is_file() {
            return Err(Failure::usage(format!(
                "cannot write {}: name an ordinary file that ends in .{}",
                path.display(),
                extensions[0]
            )));
        }
        let pending = Self { path: path.into() };
        pending
            .draft()
            .map_err(|error| Failure::Usage(pending.cause(&error)))?;
        Ok(pending)
    }

    fn cause(&self, error: &io::Error) -> String {
        let (path, folder) = (
            self.path.display(),
            self.path.parent().unwrap_or(Path::new(".")).display(),
        );
        match error.kind() {
            io::ErrorKind::NotFound => format!(
                "cannot write {path}: the folder {folder} does not exist; make it, or choose another"
            ),
            io::ErrorKind::NotADirectory => {
                format!("cannot write {path}: {folder} is not a folder")
            }
            kind => format!("cannot write {path}: {kind}; choose a folder of yours that has room"),
        }
    }

    fn draft(&self) -> io::Result<NamedTempFile> {
        use std::os::unix::fs::PermissionsExt;
        tempfile::Builder::new()
            .permissions(std::fs::Permissions::from_mode(0o666))
            .tempfile_in(self.path.parent().unwrap_or(Path::new(".")))
    }

    pub fn write(&self, text: &str) -> Outcome {
        let write = || -> io::Result<()> {
            let mut draft = self.draft()?;
            draft.write_all(text.as_bytes())?;
            draft.persist(&self.path)?;
            Ok(())
        };
        write().map_err(|error| Failure::Device(self.cause(&error)))
    }
}

/// A page, and beside `NAME.html` a folder `NAME-figures` with each figure as SVG and as CSV.
pub struct PendingPage(PendingFile);

impl PendingPage {
    pub fn new(path: &Path) -> Outcome<Self> {
        PendingFile::new(path, &["html", "htm"]).map(Self)
    }

    /// Each figure comes with what its files' names begin with.
    pub fn write<'a>(
        &self,
        page: &str,
        figures: impl IntoIterator<Item = (&'a str, &'a Figure)>,
    ) -> Outcome {
        self.0.write(page)?;
        let mut folder = self.0.path.with_extension("").into_os_string();
        folder.push("-figures");
        let folder = PathBuf::from(folder);
        for (prefix, figure) in figures {
            std::fs::create_dir_all(&folder).map_err(|error| {
                Failure::device(format_args!(
                    "cannot make the folder {}: {error}",
                    folder.display()
                ))
            })?;
            for (extension, text) in [("svg", figure.svg()?), ("csv", figure.csv()?)] {
                let path = folder.join(format!("{prefix}{}.{extension}", figure.name));
                PendingFile { path }.write(&text)?;
            }
        }
        Ok(())
    }
}
