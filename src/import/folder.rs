//! A folder with a file for each consumer: its name is the key, and its content the secret.

use std::{
    fs, io,
    io::Read,
    path::{Path, PathBuf},
};

use crate::{
    oauth::RsaKey,
    registry::{Fields, Kind},
    text,
};

const MAX_FILE_BYTES: u64 = 64 << 10;

/// The key files, in order, and notes on what was passed over.
pub(super) fn list(folder: &Path) -> io::Result<(Vec<PathBuf>, Vec<String>)> {
    let mut entries = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    // A mounted Kubernetes Secret keeps its real files under `..data`, and links to them.
    entries.retain(|path| path.file_name().is_some_and(|name| !name.as_encoded_bytes().starts_with(b".")));
    entries.sort();
    let (folders, files): (Vec<_>, Vec<_>) = entries.into_iter().partition(|path| path.is_dir());
    Ok((
        files,
        folders
            .iter()
            .map(|path| format!("{} is a folder, and is left out; import it by itself", path.display()))
            .collect(),
    ))
}

pub(super) fn read(file: &Path) -> Result<(Kind, Fields), String> {
    let key = file.file_name().and_then(|name| name.to_str()).ok_or("the file's name is not UTF-8")?;
    if !fs::metadata(file).map_err(|error| error.to_string())?.is_file() {
        return Err("this is not a regular file".into());
    }
    let mut bytes = Vec::new();
    fs::File::open(file)
        .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
        .map_err(|error| error.to_string())?;
    let content = text::decode(&bytes)?;
    let content = match content.split_once(['\r', '\n']) {
        Some((line, rest)) if rest.trim().is_empty() => line,
        _ => &content,
    };
    let is_data_file = [".csv", ".json", ".jsonl"].iter().any(|ending| key.ends_with(ending));
    let field = match content {
        "" => return Err("the file is empty".into()),
        // Taken for a secret, a public key without its PEM lines would let anyone sign.
        pem if pem.contains("-----BEGIN ") || RsaKey::from_pem(pem).is_ok() => "rsa_public_key",
        _ if is_data_file => return Err("this is not a key file; import it by itself".into()),
        lines if lines.contains(['\r', '\n']) => return Err("the file has several lines, and a secret has one".into()),
        padded if padded.trim() != padded => {
            return Err(
                "the secret begins or ends with white space; remove it, or if it belongs, import JSON Lines".into()
            );
        }
        _ => "secret",
    };
    Ok((Kind::Consumer, Fields::from_iter([("key".into(), key.into()), (field.into(), content.into())])))
}
