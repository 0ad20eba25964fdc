// OpenPGP.js as a peer. Each line of input is a request in JSON, and gets one line in answer.
// Keys are in armor, data is in hexadecimal, and times are seconds from now.
const pgp = require("openpgp");
const readline = require("node:readline");

const bytes = (text) => new Uint8Array(Buffer.from(text, "hex"));
const hex = (data) => Buffer.from(data).toString("hex");
const time = (seconds) => new Date(Date.now() + 1000 * seconds);
const read = (armoredKey) => pgp.readKey({ armoredKey });
const plain = (data) => pgp.createMessage({ binary: bytes(data), filename: "deposit.tar" });

const operations = {
  async generate({ version = 6, lifetime = 0, subkeys = [{}], revoked, passphrase }) {
    const config = { v6Keys: version === 6, aeadProtect: true };
    let { privateKey: key } = await pgp.generateKey({
      type: version === 6 ? "curve25519" : "ecc",
      userIDs: [{ name: "Peer" }],
      date: time(-86400),
      keyExpirationTime: lifetime,
      // Each subkey is a minute younger than the one before it.
      subkeys: subkeys.map((each, index) => ({ ...each, date: time(-86400 + 60 * index) })),
      format: "object",
      config,
    });
    if (revoked !== undefined) key.subkeys[revoked] = await key.subkeys[revoked].revoke(key.keyPacket);
    const unlocked = key.armor();
    if (passphrase) key = await pgp.encryptKey({ privateKey: key, passphrase, config });
    return {
      fingerprint: key.getFingerprint().toUpperCase(),
      subkeys: key.subkeys.map((each) => each.getKeyID().toHex().toUpperCase()),
      public: key.toPublic().armor(),
      secret: key.armor(),
      unlocked,
    };
  },

  async encrypt({ data, key, subkey, at = 0, hidden = false, signer, compression, aead }) {
    const recipient = await read(key);
    let message = await plain(data);
    if (signer) message = await message.sign([await read(signer)]);
    if (compression) message = message.compress(pgp.enums.compression[compression]);
    const sessionKey = aead && {
      data: crypto.getRandomValues(new Uint8Array(32)),
      algorithm: "aes256",
      aeadAlgorithm: aead,
    };
    return hex(
      await pgp.encrypt({
        message,
        sessionKey,
        encryptionKeys: recipient,
        encryptionKeyIDs: subkey === undefined ? [] : [recipient.subkeys[subkey].getKeyID()],
        wildcard: hidden,
        date: time(at),
        format: "binary",
      }),
    );
  },

  async decrypt({ data, key }) {
    const message = await pgp.readMessage({ binaryMessage: bytes(data) });
    const recipients = message.getEncryptionKeyIDs().map((id) => id.toHex().toUpperCase());
    const opened = await pgp.decrypt({ message, decryptionKeys: await read(key), format: "binary" });
    return { data: hex(opened.data), recipients };
  },

  // This builds the packet itself, because pgp.sign refuses an expired key and sets no expiry time.
  async sign({ data, key, at = 0, lifetime, notations = {} }) {
    const { keyPacket } = await read(key);
    const packet = new pgp.SignaturePacket();
    packet.signatureType = pgp.enums.signature.binary;
    packet.publicKeyAlgorithm = keyPacket.algorithm;
    packet.hashAlgorithm = pgp.enums.hash.sha512;
    if (lifetime) packet.signatureExpirationTime = lifetime;
    packet.rawNotations = Object.entries(notations).map(([name, value]) => ({
      name,
      value: new TextEncoder().encode(value),
      humanReadable: true,
      critical: false,
    }));
    await packet.sign(keyPacket, (await plain(data)).packets[0], time(at), true, pgp.config);
    const packets = new pgp.PacketList();
    packets.push(packet);
    return hex(packets.write());
  },

  async verify({ data, signature, key }) {
    const { signatures } = await pgp.verify({
      message: await plain(data),
      signature: await pgp.readSignature({ binarySignature: bytes(signature) }),
      verificationKeys: await read(key),
      format: "binary",
    });
    return signatures[0].verified;
  },
};

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const { operation, ...request } = JSON.parse(line);
    const answer = await operations[operation](request).then(
      (result) => ({ result }),
      (error) => ({ error: error.stack }),
    );
    console.log(JSON.stringify(answer));
  }
})();
