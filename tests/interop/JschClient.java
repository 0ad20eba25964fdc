import com.jcraft.jsch.ChannelSftp;
import com.jcraft.jsch.JSch;
import com.jcraft.jsch.Session;

/** Arguments: PORT USER KEY KNOWN_HOSTS put|resume|get SOURCE TARGET [SETTING=VALUE]... */
public class JschClient {
    public static void main(String[] args) throws Exception {
        JSch jsch = new JSch();
        jsch.addIdentity(args[2]);
        jsch.setKnownHosts(args[3]);
        Session session = jsch.getSession(args[1], "127.0.0.1", Integer.parseInt(args[0]));
        session.setConfig("StrictHostKeyChecking", "yes");
        for (int i = 7; i < args.length; i++) {
            String[] setting = args[i].split("=", 2);
            session.setConfig(setting[0], setting[1]);
        }
        try {
            session.connect();
            ChannelSftp sftp = (ChannelSftp) session.openChannel("sftp");
            sftp.connect();
            if (args[4].equals("get")) {
                sftp.get(args[5], args[6]);
            } else {
                sftp.put(args[5], args[6], args[4].equals("resume") ? ChannelSftp.RESUME : ChannelSftp.OVERWRITE);
            }
        } finally {
            session.disconnect();
        }
    }
}
