<?php
// Arguments: AUTOLOAD PORT USER KEY KNOWN_HOSTS put|resume|get SOURCE TARGET
[, $autoload, $port, $user, $keyFile, $knownHosts, $action, $source, $target] = $argv;
require $autoload;

function fail($message)
{
    fwrite(STDERR, "$message\n");
    exit(1);
}

if (class_exists('phpseclib3\Net\SFTP')) {
    $sftp = new phpseclib3\Net\SFTP('127.0.0.1', (int) $port, 60);
    $key = phpseclib3\Crypt\PublicKeyLoader::load(file_get_contents($keyFile));
} else {
    $sftp = new phpseclib\Net\SFTP('127.0.0.1', (int) $port, 60);
    $key = new phpseclib\Crypt\RSA();
    $key->loadKey(file_get_contents($keyFile)) or fail('cannot read the key');
}

$shown = $sftp->getServerPublicHostKey() or fail('no valid host key');
str_contains(file_get_contents($knownHosts), explode(' ', $shown)[1]) or fail('unknown host key');
$sftp->login($user, $key) or fail('the login failed');
if ($action === 'get') {
    $done = $sftp->get($source, $target);
} else {
    // The RESUME flag of these versions appends the whole local file, so the offsets are given instead.
    $start = $action === 'resume' ? $sftp->stat($target)['size'] : -1;
    $done = $sftp->put($target, $source, $sftp::SOURCE_LOCAL_FILE, $start, $start);
}
$done or fail($sftp->getLastSFTPError());
